"""Whether a file is in a place where SQLite's locks and its journal can be relied on."""

import os
import re
from pathlib import Path

import psutil

_SHARED = re.compile(
    r"nfs\d?|cifs|smb\w*|afpfs|afs|coda|ncpfs|webdav|davfs\d?|9p|drvfs|vboxsf|prl_fs|ceph|lustre"
    r"|gpfs|beegfs|panfs|glusterfs|fuse\.(sshfs|rclone|s3fs|gcsfuse|blobfuse2?|mountpoint-s3"
    r"|glusterfs|ceph(-fuse)?|davfs2?|gvfsd-fuse|vmhgfs-fuse|juicefs|mfs)"
)
_USE_LOCAL = (
    "Locks are not reliable there, so two patients could get the same allocation. Keep the "
    "database on a disk of this computer; to share a trial, use `randomizer serve` or PostgreSQL"
)


def unsafe_place(name: str, real: Path) -> str | None:
    """What is wrong with the place, if anything. `real` is the path with its links resolved."""
    # Resolving turns a drive letter that is mapped to a share into the share's own path.
    if _is_share(name) or _is_share(str(real)):
        return f"is on a network share. {_USE_LOCAL}"
    mounts = {Path(disk.mountpoint): disk.fstype for disk in psutil.disk_partitions(all=True)}
    if real in mounts:
        return (
            "is mounted on its own, so its journal would be kept in another place and missed after "
            "a crash. Mount its whole folder"
        )
    kind = next((mounts[folder] for folder in real.parents if folder in mounts), "")
    if _SHARED.fullmatch(kind.lower()):
        return f"is on a network file system ({kind}). {_USE_LOCAL}"
    return None


def _is_share(name: str) -> bool:
    r"""\\server\share and \\?\UNC\server\share are; \\?\C:\ and POSIX's //home are not."""
    found = re.match(r"[\\/]{2}([^\\/]+)[\\/](.*)", name)
    if not found:
        return False
    server, rest = found.groups()
    if server in ("?", "."):
        return rest[:3].upper() == "UNC"
    return os.name == "nt" or name[0] == "\\" or not os.path.isdir(f"/{server}")
