import attrs

import compartmental as cm


@attrs.frozen
class Masks(cm.Intervention):
    reduction: float

    def apply(self, model):
        return model.scale("S->I", 1 - self.reduction * self.active)


print(cm.compare({"none": (sir := cm.load("sir")), "masks": sir.apply(Masks(0.3, start=20))}))
