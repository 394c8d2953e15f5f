# Shared by the set-up scripts: messages, resumable steps and system packages.

FIREDRAKE_VERSION=2026.10.0

say() { printf '[setup] %s\n' "$*"; }
die() { printf '[setup] error: %s\n' "$*" >&2; exit 1; }

# step DIRECTORY NAME MESSAGE COMMAND...
# Runs COMMAND unless DIRECTORY/NAME.done exists. Output goes to DIRECTORY/NAME.log.
step() {
    local directory=$1 name=$2 message=$3 status
    shift 3
    [ -e "$directory/$name.done" ] && return 0
    say "$message"
    mkdir -p "$directory"
    set +e
    (set -e; "$@") >"$directory/$name.log" 2>&1
    status=$?
    set -e
    if [ "$status" -ne 0 ]; then
        tail -n 30 "$directory/$name.log" >&2
        die "step '$name' failed (log: $directory/$name.log). Run the command again to resume here."
    fi
    touch "$directory/$name.done"
}

# Installs those of the named Debian packages that are missing.
system_packages() {
    local package missing=() sudo=()
    command -v dpkg-query >/dev/null ||
        die "automatic set-up needs Debian or Ubuntu; see docs/reference/installation.md for other systems."
    for package in "$@"; do
        dpkg-query -W -f='${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            missing+=("$package")
    done
    [ "${#missing[@]}" -eq 0 ] && return 0
    say "Installing system packages (about 2 minutes): ${missing[*]}"
    if [ "$(id -u)" -ne 0 ]; then
        command -v sudo >/dev/null || die "as root, run: apt-get install ${missing[*]}"
        sudo=(sudo)
    fi
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}
