"""A batch of chemical equilibria, and how each responds to its constants.

A metal ion binds one, two or three molecules of a ligand. The concentrations span ten orders of
magnitude, and the equations are written in them as they stand.
"""

import jax
import jax.numpy as jnp

import jqn

jax.config.update("jax_enable_x64", True)

LOG_CONSTANTS = jnp.array([7.0, 5.5, 3.0])  # for the binding of each further ligand, in litres/mol
TOTAL_METAL = 1e-4  # mol/litre


def equations(c: dict, log_constants: jax.Array, total_ligand: jax.Array) -> dict:
    """`c["metal"][k]` is the concentration of the metal with `k` ligands."""
    metal, ligand = c["metal"], c["ligand"]
    return {
        "mass action": 10**log_constants * metal[:-1] * ligand - metal[1:],
        "metal": metal.sum() - TOTAL_METAL,
        "ligand": ligand + jnp.arange(4) @ metal - total_ligand,
    }


def free_metal(log_constants: jax.Array, total_ligand: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The decimal logarithm of the concentration that stays unbound, and whether it was found."""
    start = {"metal": jnp.array([TOTAL_METAL, 0, 0, 0]), "ligand": total_ligand}
    result = jqn.root.run(equations, start, (log_constants, total_ligand), bounds=(0, None))
    return jnp.log10(result.x["metal"][0]), result.success


def main() -> tuple[jax.Array, jax.Array, jax.Array]:
    totals = jnp.geomspace(1e-6, 1e-1, 1_001)
    with_slopes = jax.value_and_grad(free_metal, has_aux=True)
    (levels, success), slopes = jqn.batched(with_slopes, in_axes=(None, 0))(LOG_CONSTANTS, totals)
    print(f"{success.sum()} of {totals.size} equilibria found")
    print("total ligand   log10 free metal   its slope in each log10 constant")
    for total, level, slope in zip(totals[::200], levels[::200], slopes[::200], strict=True):
        print(f"{total:12.0e}   {level:16.3f}   {slope.round(3)}")
    return totals, levels, slopes


if __name__ == "__main__":
    main()
