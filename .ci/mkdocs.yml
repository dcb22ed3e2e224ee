# The manual as a site: mkdocs build --strict -f .ci/mkdocs.yml -d FOLDER
site_name: kinpde
docs_dir: ..
site_dir: ../../kinpde-site
theme: readthedocs
exclude_docs: |
  /*/**
  /*.toml
  /*.cfg
  !/docs/*.md
  !/docs/*.ipynb
  !/results/README.md
  !/results/*.png
  !/results/*.gif
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }
nav:
  - README.md
  - Learning: [docs/concepts.md, docs/tutorial.md, results/README.md]
  - Your own: [docs/laws.md, docs/walls.md, docs/data.md, docs/measuring.md, docs/extending.md, docs/clusters.md]
  - Reference: [docs/interface.md, docs/reference.md, docs/cases.md, docs/support.md, docs/format.md, docs/notices.md]
  - Background: [docs/models.md, docs/methods.md, docs/verification.md, docs/performance.md, docs/leaders.md]
