"""The scripts behind the docs' figures and the agents' tuned constants. They are not part of the installed packages.

Run each from the repository's root, as `python -m benchmarks.NAME`. Many take minutes to hours.

    speed, releases                           time and memory
    studies, testbed, ablation                the experiments that the docs report
    tables, reference_tables                  the docs' tables, from the benchmark's shipped results and from the code
    notebooks                                 the outputs that the docs' notebooks hold
    tune_message_passing, tune_belief,        the searches for the agents' constants; the first two share `tuning`
    tune_greedy
    picture, system_diagram, make_channels    two pictures and an example file
    common, markdown                          what several of them share
    plain                                     slow reference code, which the timings and the tests compare with
"""
