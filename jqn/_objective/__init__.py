"""The user's functions: tracing them, differentiating them, and explaining their failures."""
