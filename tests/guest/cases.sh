# shellcheck shell=bash
# What the scripts that run inside the guest share.

# check NAME COMMAND...: one test case, in a shell of its own that stops at the first failure.
# Testing its status would switch that off. A case that hangs ends the run.
check() {
  local name=$1 began=$SECONDS case timer first status
  shift
  dmesg --clear
  (
    set -euxo pipefail
    "$@"
  ) &>/tmp/case.log &
  case=$!
  sleep 900 &
  timer=$!
  wait -n -p first "$case" "$timer"
  status=$?
  if [[ $first == "$case" ]]; then
    kill "$timer"
    ((status != 0)) || { echo "ok - $name ($((SECONDS - began)) s)" && return; }
  fi
  echo "not ok - $name"
  { tail -n 30 /tmp/case.log /run/weft/*.log; dmesg | tail -n 20; } 2>&1 | sed 's/^/# /'
  [[ ! -d /run/systemd/system ]] || journalctl --no-pager -n 40 -u 'weft*' | sed 's/^/# /'
  [[ $first != "$case" ]] || return 0
  grep -ls '^State:.D' /proc/[0-9]*/task/*/status | while read -r file; do
    cat "${file%status}"{comm,stack} | sed 's/^/# /'
  done
  exit 1
}

# exits STATUS COMMAND...
exits() {
  local status=0
  "${@:2}" || status=$?
  ((status == $1))
}

# refuses WORDS COMMAND...: it exits 1 and says WORDS.
refuses() {
  exits 1 "${@:2}" 2>/tmp/refusal
  cat /tmp/refusal
  grep -qF -- "$1" /tmp/refusal
}

# A failure behind `!` would not stop the shell.
not() { ! "$@"; }

eventually() {
  local deadline=$((SECONDS + 240))
  until "$@"; do
    ((SECONDS < deadline))
    sleep 0.3
  done
}

# field ARRAY KEY: the first value of that name in the array's status. jq is slow to start here.
field() {
  { weft status "$1" --json || true; } | grep -oP "\"$2\": *\"?\K[^\",}]*" | sed -n 1p
}
field_is() { [[ $(field "$1" "$2") == "$3" ]]; }

# kill_daemon ARRAY [SIGNAL]
kill_daemon() {
  local pid
  pid=$(field "$1" pid)
  kill "-${2-KILL}" "$pid"
  # Its locks are held until the last of its threads has ended.
  eventually not grep -qs '^State:.[RSD]' "/proc/$pid"/task/*/status
}

# As if its cable were pulled, and put back.
unplug() { basename "$(realpath "/sys/block/${1##*/}/device")" >/sys/bus/virtio/drivers/virtio_blk/unbind; }
plug_in() {
  local device
  for device in /sys/bus/virtio/devices/*; do
    [[ -e $device/driver ]] || echo "${device##*/}" >/sys/bus/virtio/drivers_probe
  done
}

# Returns once the array's device has completed more writes.
await_writes() { eventually has_written "$1" $(($(writes_of "$1") + 20)); }
has_written() { (($(writes_of "$1") >= $2)); }
writes_of() { awk '{print $5}' "/sys/block/$(basename "$(readlink "/dev/weft/$1")")/stat"; }

# kernel_said COUNT WORDS: at least that often.
kernel_said() { (($(dmesg | grep -cF "$2") >= $1)); }

no_io_errors() {
  dmesg >/tmp/dmesg
  not grep -E 'error, dev (nbd|ublkb)|Buffer I/O error on dev(ice)? (nbd|ublkb)' /tmp/dmesg
}

make_ext4() { mkfs.ext4 -qF -J size=4 -N 4096 -E lazy_itable_init=0 "$@"; }
make_xfs() { mkfs.xfs -qf "$@"; }
check_ext4() { e2fsck -fn "$1"; }
check_xfs() { xfs_repair -n -m 100 "$1"; }

scrubs_clean() {
  weft scrub "$1" --check-only
  weft wait "$1"
  field_is "$1" damaged_blocks 0
}

# fill FOLDER: a tree of files of many sizes and kinds.
fill() {
  mkdir -p "$1"
  cp -a /usr/share/common-licenses /usr/lib/udev/rules.d "$1"
  head -c 6M /dev/urandom >"$1/noise"
}
sums_of() { (cd "$1" && find . -type f -print0 | sort -z | xargs -0 cksum); }

# is_hardened PID: every thread has PF_MEMALLOC_NOIO, its memory is locked, and it is never killed.
is_hardened() {
  local threads flags
  mapfile -t threads < <(sed -s 's/.*) //' /proc/"$1"/task/*/stat | cut -d ' ' -f 7)
  for flags in "${threads[@]}"; do ((flags & 0x80000)); done
  [[ ${#threads[@]} -gt 1 && $(<"/proc/$1/oom_score_adj") == -1000 ]]
  grep -q '^VmLck:.*[1-9]' "/proc/$1/status"
}
