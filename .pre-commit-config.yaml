repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy, the layers and the page's scripts
        entry: make lint
        language: system
        pass_filenames: false
        types_or: [python, javascript, ts, css]
