"""What a job can ask for besides breeding values. Each module or package is named after its section of the job file.

It has three functions. `check(study)` refuses what cannot be done and returns a request, `declare(study, request)`
returns its `Needs` for the memory plan, and `run(study, request)` returns a `Result`. Start with study.py and base/.
"""
