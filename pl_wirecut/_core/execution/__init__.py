"""Run subexperiments on an executor, as a function that JAX, Autograd or Torch can differentiate.

``runner.py`` is the entry point. It picks an executor (the device, the built-in simulator, or
rounds) and a gradient method, and ``bridges/`` joins those to the caller's framework.
"""
