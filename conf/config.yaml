# Python reads its defaults from the same files. In rising precedence: those of mode/ and solver/, the system's `eps`
# and `paper` block, an experiment, the command line. --help lists every setting.
defaults:
  - options # Generated: every mode takes the same top-level settings, and invdist itself checks solver.* and data.*.
  - _self_
  - mode: auto
  - solver: auto
  - optional published: ${solver} # Generated: lays a system's `paper.solver` block over solver/paper.yaml.
  - system: example3
  - optional free_parameters: ${system} # Generated: a model file's parameters can be set without a `+`.
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

mode: ${method.name}
eps: null # the system's own

resume: null # the folder of a run or a sweep to finish
passage_times: auto # true or false; auto computes them after a trusted fit, unless it is a large one
well_names: null # as [off,on] or {1:on}; wells are numbered from the likeliest
axes: null # of the figures and of landscape.csv, as [x,y]; by default those that best separate the wells
figure_format: null # pdf or svg, beside the report's png
sensitivity: null # true, terms, or as [passage_time:0:1,barrier:0:1,probability:1,mean:x]
sensitivity_parameters: null # terms, or as [a,b,eps]; by default all the named ones
progress: true
accelerator: auto # cpu or cuda

hydra:
  output_subdir: null # Each run writes its own config.yaml, with every default filled in.
  job:
    name: invdist
    chdir: false
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}_sweep
    subdir: ${hydra.job.num}
  callbacks:
    sweep:
      _target_: invdist.cli.sweep.SweepPlanner
  help:
    template: ${invdist_help:}
