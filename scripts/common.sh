# shellcheck shell=bash
# Shared by the scripts, which run from the root of the checkout.

fail() {
    echo "error: $*" >&2
    exit 1
}

is_root() { [ "$(id -u)" = 0 ]; }

can_install() { command -v apt-get >/dev/null && { is_root || sudo -n true 2>/dev/null; }; }

install_packages() {
    can_install || fail "install these first (Debian's names): $*"
    local elevate=(env DEBIAN_FRONTEND=noninteractive)
    is_root || elevate=(sudo "${elevate[@]}")
    echo "installing $*" >&2
    "${elevate[@]}" apt-get update -qq >&2
    "${elevate[@]}" apt-get install -y -qq --no-install-recommends "$@" >&2
}

# Prints the major version of Debian's Postgres server, which is installed if need be.
debian_postgres() {
    compgen -G '/usr/lib/postgresql/*/bin/postgres' >/dev/null || install_packages postgresql
    printf '%s\n' /usr/lib/postgresql/*/bin/postgres | cut -d/ -f5 | sort -n | tail -n 1
}
