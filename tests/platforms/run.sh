#!/usr/bin/env bash
# Runs smoke.py on other platforms, and compares its episodes and plans with those of this Linux x86-64 machine.
# It needs micromamba, and these packages of Debian 12:
#   wine wine64 binutils-mingw-w64-x86-64 qemu-user libc6-arm64-cross libstdc++6-arm64-cross
set -euo pipefail
source=$(cd "$(dirname "$0")/../.." && pwd)
python=$source/.venv/bin/python
smoke=$source/tests/platforms/smoke.py
# The folder is outside the tree, because Wine links to / in it, and setuptools would follow that link.
folder=${XDG_CACHE_HOME:-$HOME/.cache}/ndmapf-platforms
mkdir -p "$folder"
cd "$folder"

need() {
    for program in "$@"; do
        command -v "$program" >/dev/null || { echo "$program is missing; see the top of $0." >&2; exit 1; }
    done
}

# Arguments: the folder, conda's platform and Python's version.
get_python() {
    need micromamba
    [ -d "$1/conda-meta" ] ||
        micromamba create -q -y -p "$PWD/$1" --platform "$2" -c conda-forge --override-channels "python=$3" pip
}

# Arguments: the folder of the packages, and pip's platforms and further packages.
install_into() {
    "$python" -m pip install -q --no-compile --upgrade --python-version 3.12 --only-binary=:all: \
        -c "$source/constraints.txt" --target "$@" wheel/*.whl
}

same_as_here() {
    tr -d '\r' | diff here.txt - && echo "$1 plays and plans as this machine does."
}

windows() {
    need wine x86_64-w64-mingw32-ld
    get_python windows win-64 3.12
    install_into windows/Lib/site-packages --platform win_amd64 colorama tzdata pytest hypothesis networkx
    # Wine 8 lacks CopyFile2, a function that _wmi imports, and the library of pydantic's random numbers.
    echo 'import _winapi; del _winapi.CopyFile2' >windows/Lib/site-packages/sitecustomize.py
    rm -f windows/DLLs/_wmi.pyd
    printf 'LIBRARY bcryptprimitives.dll\nEXPORTS\nProcessPrng = advapi32.SystemFunction036\n' >bcrypt.def
    x86_64-w64-mingw32-as -o empty.o /dev/null
    x86_64-w64-mingw32-ld --shared -e 0 -o windows/bcryptprimitives.dll empty.o bcrypt.def
    export WINEDLLOVERRIDES="ucrtbase=n,b;winedbg.exe=d" WINEPREFIX="$PWD/wine" WINEDEBUG=-all
    export WINEPATH="Z:$PWD/windows;Z:$PWD/windows/Library/bin"
    wine winecfg -v win10 2>/dev/null
    # Python under Wine needs pipes for its standard streams.
    wine windows/python.exe "$smoke" </dev/null 2> >(cat >&2) | same_as_here Windows
    rm -rf suite && mkdir suite && cp -r "$source"/{tests,examples,pyproject.toml} suite
    (cd suite && wine ../windows/python.exe -m pytest -q tests/ndmapf_env/files tests/evaluation/{store,cli} \
        tests/test_machines.py </dev/null 2>&1 | cat)
}

aarch64() {
    need qemu-aarch64
    get_python aarch64 linux-aarch64 3.12
    install_into aarch64/lib/python3.12/site-packages \
        --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 --platform manylinux2014_aarch64
    qemu-aarch64 -cpu neoverse-n1 -L /usr/aarch64-linux-gnu aarch64/bin/python3.12 "$smoke" | same_as_here aarch64
}

python314() {
    get_python python314 linux-64 3.14
    python314/bin/python -m pip install -q wheel/*.whl
    python314/bin/python -m pip install -q --force-reinstall --no-deps wheel/*.whl
    python314/bin/python "$smoke" | same_as_here "Python 3.14"
}

rm -rf wheel "$source/build/lib"
"$python" -m pip wheel -q --no-deps -w wheel "$source"
"$python" "$smoke" >here.txt
[ $# -gt 0 ] || set -- python314 windows aarch64
for platform in "$@"; do
    ("$platform")
done
