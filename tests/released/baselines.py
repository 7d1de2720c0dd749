import hashlib
import json
import re

from ndmapf_env.files.archive import read_archive

LATER_BASELINES = "FollowPlan|Reactive|handshake|Talker|no close following"  # than those of 0.4.0


def released_baselines(path, later):
    """A digest of a suite's file, without the baselines that match `later`."""
    header, arrays = read_archive(path, "baselines")
    for task in header["tasks"].values():
        task["jobs"] = {label: jobs for label, jobs in task["jobs"].items() if not re.search(later, label)}
    content = [(key, own.shape, own.tobytes()) for key, own in arrays.items() if not re.search(later, key)]
    described = json.dumps(header["tasks"], sort_keys=True) + repr(sorted(content))
    return hashlib.sha256(described.encode()).hexdigest()[:16]
