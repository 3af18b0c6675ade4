"""From a pymoo problem to checked values and Jacobians.

Start at `oracle`, which serves the search's requests from one of three sources: the problem's own
derivatives, a *trace* of its code by autograd (`tracing`), or *probes*, the nearby points of finite
differences (`differences`). Its choice rests on the `survey`, which measures the noise and tests a
claimed gradient. `checking` is the user's own, fuller test.

"Values" are a row ``[F | G | H]``, and "starts" are the first designs of a run.
"""
