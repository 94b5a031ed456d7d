# conda env create -f environment.yml && conda activate affine-sls
name: affine-sls
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.15
  - jupyter-book=1.0.4.post1
  - numpy
  - scipy
  - cvxpy
  - matplotlib
  - nbval
  - papermill
  - pip
  - pip:
      # This brings daqp and piqp, of which conda-forge has no recent build.
      - -e .[book,test]
