"""What the optimisers share: the torch.optim contract, saving, and taking steps.

A method is a subclass of ``MinMaxOptimizer``. It and its parts see a step as one value, a ``Step``.

1. ``_transaction`` checks the groups and opens a ``Game``, which calls the closure and undoes
   everything if anything fails.
2. ``_direction`` is the update rule. It may ask ``schedule.py`` whether this step is corrected,
   ``metric.py`` what step the base would take, and ``noise.py`` how noisy the game is. After
   ``opt.backward``, ``accumulator.py`` keeps its result in ``.grad``.
3. ``_descend`` has ``bases.py`` turn that into an update, scales it by ``brake.py``, and then
   stores what the method remembers. SOAP returns its update. ``adapter.py`` reads it back from the
   classes of ``torch.optim``, which write the weights.

``ExtraGradient`` and Perseus over a base replace the last two with ``extrapolation.py``. The tests
hold each step to a budget of operations, which stands in for its time on a GPU.

A new method gives ``_needs`` if it takes second derivatives or calls the closure again, and
``_check_group`` to refuse a setting. A Newton-type method subclasses ``TaylorMethod`` and gives
``_advance``. Keep state in ``step.memory``, so that it is saved and undone with the step. Do not
store it in ``_direction``, since a ``backward`` may lead to no step.
"""
