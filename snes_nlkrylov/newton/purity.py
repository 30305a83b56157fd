"""Whether calls of the callbacks may be added or left out."""


class Purity:
    """Test 6: whether the residual depends on x alone, and not on the iteration or on a state.

    In the first solve with shortcuts, f is called again at each iterate that they set out from,
    and must give the same bits. An old matrix for the PC needs one such call, after an assembly.
    """

    def __init__(self) -> None:
        self.is_refuted = False
        self.forget()

    def forget(self) -> None:
        #: The solves so far, and the one in which f was first called again.
        self.solves, self._probed_in = 0, -1

    @property
    def is_probed(self) -> bool:
        return self._probed_in >= 0

    @property
    def is_trusted(self) -> bool:
        return self.is_probed and not self.is_refuted

    @property
    def is_on_trial(self) -> bool:
        return self._probed_in == self.solves

    def note_probe(self, agrees: bool) -> None:
        self.is_refuted |= not agrees
        self._probed_in = self.solves
