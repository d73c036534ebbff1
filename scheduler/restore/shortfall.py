"""What a restore did not bring back, and whether the backup or the target is at fault."""

from dataclasses import dataclass, field

from scheduler.stores.damage import Damage
from scheduler.text import count_of, printable


@dataclass
class Shortfall:
    damaged: dict[bytes, str] = field(default_factory=dict)  # By path, what is wrong with it in the backup.
    # By path, why the target did not take it. A directory stands for all that is in it.
    refused: dict[bytes, str] = field(default_factory=dict)
    separated: list[bytes] = field(default_factory=list)  # Hard links that became copies.
    attribute_failures: int = 0

    def damage(self) -> Damage:
        damage = Damage()
        for path, problem in sorted(self.damaged.items()):
            damage.add(path, problem)
        return damage

    def warnings(self) -> list[str]:
        warnings = []
        if self.separated:
            warnings.append(
                f"{count_of(len(self.separated), 'hard link')} could not be made there, so the content "
                f"was copied instead, as for {printable(self.separated[0])}"
            )
        if self.attribute_failures:
            warnings.append(
                f"{self.attribute_failures:,} owners or attributes could not be set: "
                "that takes root, and a filesystem that holds them"
            )
        return warnings
