# conda env create -f environment.yml, from this folder. A test keeps it in step with the pins.
name: qkdrate
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - clarabel==0.11.1
      - cvxpy==1.9.4
      - editables==0.6
      - hatchling==1.33.0
      - hypothesis==6.177.1
      - import-linter==2.18
      - jinja2==3.1.6
      - joblib==1.6.0
      - markupsafe==3.0.4
      - matplotlib==3.11.2
      - mosek==11.2.9
      - mypy==2.5.0
      - numpy==2.4.6
      - openpyxl==3.1.5
      - pandas==3.1.2
      - pandas-stubs==3.1.2.261202
      - playwright==1.66.1
      - psutil==7.2.2
      - pytest==9.2.0
      - pytest-xdist==3.9.0
      - python-flint==0.9.0
      - qics==1.1.3
      - ruff==0.17.8
      - scipy==1.17.1
      - snakemake==9.27.2
      - snakemake-executor-plugin-slurm==2.8.0
      - threadpoolctl==3.8.0
      - tqdm==4.70.2
      - types-openpyxl==3.1.5.20261216
      - types-tqdm==4.70.0.20261217
      - --editable .

# After changing dependencies, update this file, and write the pins of requirements.txt with uv:
#
#   compile="uv pip compile --universal --python-version 3.11 --no-header --no-annotate"
#   printf 'pip\nhatchling\neditables\n' | $compile --all-extras pyproject.toml - > /tmp/all.txt
#   printf 'pip\nhatchling\neditables\n' | $compile --extra engines --extra workflow \
#       -c /tmp/all.txt pyproject.toml - > /tmp/users.txt
#   { cat /tmp/users.txt; echo; echo "# Developers' tools"
#     grep -v -f <(sed 's/^/^/; s/==.*/==/' /tmp/users.txt) /tmp/all.txt; } > requirements.txt
