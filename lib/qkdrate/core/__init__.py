"""All that a bound rests on, and nothing else (docs/proof.md). Read it in this order:

1. `kernel/`: `balls.py`, `program.py`, `tangent.py` and `check.py` show that a dual point bounds a
   program.
2. `model/`: `statement.py` and `validity.py` define the input. `receivers.py`, `key_map.py`,
   `sectors.py` and `constraints.py` build its program. `key_rate.py`, `classes.py` and
   `key_length.py` give the key, and `claims.py` and `premises.toml` the claim.
3. `certificate/`, `formulas.py` and `wording.py` read exactly, and round to the safe side.
"""
