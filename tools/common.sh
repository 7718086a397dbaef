# shellcheck shell=bash
# What the project's scripts share. Sourcing it sets $top to the root of the tree.

top=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
# Kept from run to run, outside the tree.
# shellcheck disable=SC2034
cache=${XDG_CACHE_HOME:-~/.cache}/weft

die() {
  echo "${0##*/}: $*" >&2
  exit 1
}

# packages_for PURPOSE...: one name a line, from tools/packages.
packages_for() {
  awk -v wanted=" $* " 'index(wanted, " " $1 " ") { for (i = 2; i <= NF; i++) print $i }' \
    "$top/tools/packages" | sort -u
}

# apt_get ARGUMENT...: as root, with sudo if need be.
apt_get() {
  local as_root=()
  ((EUID == 0)) || as_root=(sudo)
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120 "$@"
}

# install_missing PURPOSE...
install_missing() {
  local missing
  if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian: install your system's equivalents of" \
      "$(packages_for "$@" | xargs)" >&2
    return
  fi
  mapfile -t missing < <(comm -23 <(packages_for "$@") \
    <(dpkg-query -W -f '${db:Status-Status} ${Package}\n' | sed -n 's/^installed //p' | sort -u))
  ((${#missing[@]} > 0)) || return 0
  ((EUID == 0)) || command -v sudo >/dev/null ||
    die "packages are missing and there is no sudo; as root, run: apt-get install ${missing[*]}"
  echo "Installing ${missing[*]}"
  apt_get update || true # One dead source need not matter.
  apt_get install -y --no-install-recommends "${missing[@]}" >/dev/null ||
    die "could not install what is missing; as root, run: apt-get install ${missing[*]}"
}

# configure FOLDER [OPTION...]: a folder that exists keeps the options that are not named.
configure() {
  local folder=$1
  shift
  if [[ -f $folder/build.ninja ]]; then
    (($# == 0)) || meson configure "$folder" "$@" >/dev/null
  else
    meson setup "$folder" "$top" "$@" >/dev/null ||
      die "cannot configure: $(grep -s ERROR "$folder/meson-logs/meson-log.txt")"
  fi
}

# configure_sanitized FOLDER: with ASan and UBSan, for the fuzzers and the tests alike.
configure_sanitized() {
  install_missing build test fuzz
  # Unlike GCC, Clang does not announce ASan, under which Weft's pools must not recycle memory.
  CXX="$(command -v ccache || true) clang++-19" configure "$1" -Dbuildtype=plain -Dtests=true \
    -Db_sanitize=address,undefined -Db_lundef=false \
    -Dcpp_args='-O1 -gline-tables-only -fsanitize=fuzzer-no-link -fno-sanitize-recover=all -D__SANITIZE_ADDRESS__'
}

# compile FOLDER [TARGET...]: one compiler a core, since each can take a gigabyte.
compile() { ninja -j "$(nproc)" -C "$@"; }

# run_tests FOLDER [MESON-TEST-ARGUMENT...]: builds those tests, runs them and ends with the count of cases.
run_tests() {
  local log status=0
  rm -f "$1"/meson-logs/testlog*.json
  meson test --print-errorlogs --logbase testlog -C "$@" || status=1
  log=$(find "$1/meson-logs" -name 'testlog*.json') # A wrapper's name is added to it.
  [[ -s $log ]] || die "no test ran"
  jq -rs -f "$top/tests/count.jq" "$log"
  return "$status"
}
