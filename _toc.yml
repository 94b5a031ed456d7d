format: jb-book
root: book/index
parts:
  - caption: The paper
    chapters:
      - file: book/paper/problem
      - file: book/paper/affine-maps
      - file: book/paper/noiseless
      - file: book/paper/sls-mpc
      - file: book/paper/fundamental-lemma
      - file: book/paper/data-maps
      - file: book/paper/data-mpc
      - file: book/paper/simulation
      - file: book/paper/reproduction-notes
  - caption: Reference
    chapters:
      - file: book/reference/notation
      - file: book/reference/api
      - file: book/reference/numerics
      - file: book/reference/performance
      - file: book/reference/command-line
      - file: book/reference/contributing
      - file: book/reference/publishing
      - file: book/reference/versions
      - file: book/reference/bibliography
