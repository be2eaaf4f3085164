"""Problems solved and evaluations spent on CUTEst."""
