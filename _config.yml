title: Affine System Level Synthesis
author: The affine-sls contributors
copyright: "2026"
only_build_toc_files: true
# Without ".*", the notebooks inside .venv would be executed too.
exclude_patterns:
  [".*", _build, code, dist, results, tests, tools, README.md, book/assignments, "**.ipynb_checkpoints"]

execute:
  execute_notebooks: force
  timeout: 300
  stderr_output: error

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath, smartquotes]

bibtex_bibfiles: [book/references.bib]

# With https://github.com/OWNER/NAME between the quotes, the pages get Binder and Colab buttons.
repository:
  url: &repository ""

latex:
  latex_engine: xelatex
  latex_documents:
    targetname: affine-sls.tex

html:
  home_page_in_navbar: true

sphinx:
  config:
    # Not `extra_extensions`: jupyter-book's own list has sphinx_thebe, whose scripts throw an error.
    extensions:
      - sphinx_togglebutton
      - sphinx_copybutton
      - myst_nb
      - jupyter_book
      - sphinx_comments
      - sphinx_external_toc
      - sphinx_design
      - sphinx_book_theme
      - sphinx.ext.autodoc
      - sphinx.ext.napoleon
      - sphinxcontrib.bibtex
      - sphinx_exercise
      - sphinx-mathjax-offline
      - affine_sls_tools.site
    default_role: py:obj
    autodoc_member_order: bysource
    autodoc_typehints: none
    napoleon_use_ivar: true
    napoleon_use_param: false
    napoleon_use_rtype: false
    bibtex_reference_style: author_year
    bibtex_default_style: plain
    templates_path: [book/_templates]
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_js_files: [[overflow.js, {defer: defer}], [place.js, {defer: defer}]]
    html_show_search_summary: false  # excerpts would quote raw TeX, and need a server
    html_theme_options:
      navbar_persistent: []  # or there are two search bars
      repository_url: *repository
      repository_branch: notebooks  # where the publishing workflow puts the downloads
      launch_buttons:
        binderhub_url: https://mybinder.org
        colab_url: https://colab.research.google.com
        notebook_interface: jupyterlab
    # The PDF is for students. It leaves out the other pages of book/reference.
    pdf_reference_pages: [get-started, glossary, notation, results, bibliography]
    latex_additional_files: [book/_templates/bbm.sty]
    latex_domain_indices: false
    latex_use_xindy: false
    latex_elements:
      papersize: a4paper
      figure_align: H  # a figure inside a solution cannot float
      preamble: |
        % Under unicode-math, \boldsymbol silently loses its bold.
        \AtBeginDocument{\renewcommand{\boldsymbol}[1]{\symbf{#1}}}
        \providecommand{\square}{\mdlgwhtsquare}
        \newcommand{\DUrolechecked}[1]{{\small\color{black!65}#1}}
        % At this width, a figure's text is the size of the page's.
        \renewcommand{\sphinxincludegraphics}[2][]{\includegraphics[width=4.2in]{#2}}
        % A box does not begin at the foot of a page, and may break before a table.
        \AddToHook{env/sphinxadmonition/before}{\Needspace{8\baselineskip}}
        \AddToHook{env/savenotes/before}{\par\penalty0}
        % Where a box breaks, a listing's lower half must count, or it runs into the footer.
        \AddToHook{env/sphinxadmonition/begin}{\splitmaxdepth=0pt\relax}
        % A table would cut off long names. So it is set ragged, a narrow column keeps its width,
        % and a name may break after an underscore.
        \newcolumntype{T}{L}
        \setlength{\tymin}{90pt}
        \AddToHook{env/tabulary/before}{\renewcommand{\_}{\textunderscore\allowbreak}}
        \renewcommand{\sphinxstyleindexentry}[1]{#1}
        % The opening page's figure is 0.1, since Figure 1 means the paper's.
        \AtBeginDocument{\renewcommand{\thefigure}{\ifnum\value{chapter}<0 0\else\arabic{chapter}\fi.\arabic{figure}}}
        % "Get started" is chapter 0, so that the others have the site's numbers.
        \setcounter{chapter}{-1}
      fvset: \fvset{fontsize=\small}
    nb_execution_raise_on_error: true
    nb_execution_show_tb: true
    nb_merge_streams: true
    nb_render_markdown_format: myst  # so that `show_table` gives a table in the PDF too
    exercise_style: solution_follow_exercise  # no link in a solution's title bar: all of it unfolds
    numfig_format: {figure: "Figure %s", exercise: "Exercise %s"}
    # Docstrings describe types in words.
    nitpick_ignore_regex: [["py:(class|obj)", "(?!affine_sls).*"]]
