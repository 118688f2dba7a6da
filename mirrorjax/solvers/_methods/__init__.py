"""The methods, one to a file with their helpers beside them.

Each is a function (problem, certificate) ↦ `Attempt`.
It starts from `certificate.best`, takes at most `steps_left(problem, certificate)` steps,
and gives up once it stops making headway. It promises nothing: the certificate judges its point.
"""
