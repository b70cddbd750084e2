"""The five ways to maximise the likelihood. `core/solve.py` picks one."""
