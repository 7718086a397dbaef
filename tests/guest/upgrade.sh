# shellcheck shell=bash
# Two arrays that release 1.0.0 made stay mounted while the package is upgraded. One moves to the new
# daemon by a restart, and one by a kill. Both have unflushed writes in their memory files then.
# shellcheck source=tests/guest/cases.sh
. "$(dirname "$0")/cases.sh"
: "${kept:?a folder with old.deb and new.deb}"
arrays=(restarted killed)
declare -A members=([restarted]=$(echo /dev/vd[a-d]) [killed]=$(echo /dev/vd[e-h]))
blank_disk=/dev/vdi
driver=ublk
[[ $(uname -r) != 6.1.* ]] || driver=nbd
marked_blocks=16

# dpkg knows of no other package here.
install_package() {
  mkdir -p /var/lib/dpkg
  dpkg --force-depends --log /dev/null --install "$1"
  [[ $(weft --version) == "weft $(dpkg-deb --field "$1" Version)" ]]
}

runs_release_1_0_0() { [[ $("/proc/$(field "$1" pid)/exe" --version) == 'weftd 1.0.0' ]]; }
runs_installed_program() { cmp "/proc/$(field "$1" pid)/exe" /usr/bin/weftd; }

# The kernel reuses a mount's ID, but systemd gives each mounting a new one.
mount_of() {
  findmnt -no ID,SOURCE,OPTIONS "/srv/$1"
  systemctl show -P InvocationID "/srv/$1"
}

is_still_mounted() {
  mount_of "$1" | cmp - "/tmp/$1.mount"
  no_io_errors
}

# /tmp/ARRAY has a copy of every file in /srv/ARRAY.
reads_back() {
  sync
  echo 3 >/proc/sys/vm/drop_caches
  diff -r --no-dereference --exclude lost+found "/tmp/$1" "/srv/$1"
}

# has_format ARRAY FORMAT: the daemon says so, and so does every label.
has_format() {
  local member
  field_is "$1" format "$2"
  for member in ${members[$1]}; do
    weft examine "$member" --json | grep -E "\"format_version\": *$2,"
  done
}

set_up() {
  local disks
  read -ra disks <<<"${members[$1]}"
  weft create "$1" "${disks[@]}" --code raid6
  weft set "$1" cache-size=16M
  weft start "$1"
  weft attach "$1" "--$driver"
  udevadm settle
  make_ext4 -b 4096 "/dev/weft/$1"
  systemctl enable --now "weft@$1"
  echo "/dev/weft/$1 /srv/$1 ext4 defaults 0 2" >>/etc/fstab
  systemctl daemon-reload
  systemctl start "/srv/$1"
  runs_release_1_0_0 "$1"
  [[ $(field "$1" pid) == "$(systemctl show -P MainPID "weft@$1")" ]]
  [[ $(field "$1" device) == "/dev/$driver"* ]]

  fill "/tmp/$1/before"
  head -c $((marked_blocks * 4096)) /dev/urandom | tee "/tmp/$1/marked" >"/tmp/$1/waiting"
  cp -a "/tmp/$1/." "/srv/$1"
  sync
  mount_of "$1" >"/tmp/$1.mount"
}

made_by_the_old_release() {
  local array folder=/run/systemd/system/weft@.service.d
  # While /run/hold-ARRAY exists no daemon starts, so a case can see what the last one left.
  mkdir -p "$folder"
  cat >"$folder/hold.conf" <<'UNIT'
[Service]
ExecStartPre=/bin/sh -c 'while [ -e /run/hold-%i ]; do sleep 0.3; done'
UNIT
  install_package "$kept/old.deb"
  [[ $driver != nbd ]] || modprobe nbd # Release 1.0.0's unit does not load it.
  for array in "${arrays[@]}"; do set_up "$array"; done
}

package_is_upgraded() {
  local array
  local -A pids
  for array in "${arrays[@]}"; do
    pids[$array]=$(field "$array" pid)
    fill "/tmp/$array/unsynced"
    cp -a "/tmp/$array/unsynced" "/srv/$array"
  done
  install_package "$kept/new.deb"
  for array in "${arrays[@]}"; do
    field_is "$array" pid "${pids[$array]}"
    runs_release_1_0_0 "$array"
    exits 1 runs_installed_program "$array"
    [[ $(systemctl show -P NeedDaemonReload "weft@$array") == no ]]
    is_still_mounted "$array"
  done
}

old_daemon_answers() {
  weft status killed | grep healthy
  weft list | grep -E '^killed +healthy'
  has_format killed 1
  weft set killed job-rate=1G
  weft set killed | grep -E 'job-rate.*1 ?G'
  scrubs_clean killed
  weft events killed | grep scrub
  runs_release_1_0_0 killed
}

# old_daemon_lacks COMMAND [ARGUMENT...]
old_daemon_lacks() { refuses 'weftd 1.0.0; restart the array' weft "$1" killed "${@:2}"; }

new_commands_ask_for_a_restart() {
  old_daemon_lacks upgrade
  old_daemon_lacks upgrade --dry-run
  old_daemon_lacks write-off
  old_daemon_lacks offline 0
  old_daemon_lacks clear
  old_daemon_lacks clear 0
  old_daemon_lacks migrate --cancel
  old_daemon_lacks spare --add "$blank_disk"
  weft status killed
  has_format killed 1
}

# How many of the marks in /tmp/marks the standard input holds.
count_marks() {
  { LC_ALL=C grep -zaoE 'unflushed-[0-9a-f-]{36}' || true; } | tr '\0' '\n' | sort -u |
    comm -12 - /tmp/marks | wc -l
}

# marks_are ARRAY IN-MEMORY ON-MEMBERS. All of each member is searched, and so its journal too.
marks_are() {
  local member in_memory=0 on_members
  if [[ -e /run/weft/$1.mem ]]; then in_memory=$(count_marks <"/run/weft/$1.mem"); fi
  on_members=$(for member in ${members[$1]}; do
    dd if="$member" bs=1M iflag=direct status=none || exit
  done | count_marks) || return
  # shellcheck disable=SC2053 # A count may be a pattern.
  [[ $in_memory == $2 && $on_members == $3 ]]
}

# Overwrites a file with marked blocks, and freezes the daemon while only its memory file has them.
# A direct overwrite sends no flush, and leaves no copy in the page cache. The daemon writes a block
# back after a second, so a slow guest may need several tries.
freeze_with_unflushed_writes() {
  local array=$1 pid=$2 try i
  for ((try = 0; try < 10; try++)); do
    for ((i = 0; i < marked_blocks; i++)); do
      echo "unflushed-$(</proc/sys/kernel/random/uuid)"
    done | sort >/tmp/marks
    dd if=/tmp/marks of="/tmp/$array/marked" cbs=4k conv=block status=none
    sync
    dd if="/tmp/$array/marked" of="/srv/$array/marked" bs=4k oflag=direct conv=notrunc status=none
    kill -STOP "$pid"
    if marks_are "$array" "$marked_blocks" 0; then return; fi
    kill -CONT "$pid"
  done
  return 1
}

is_held() { [[ $(systemctl show -P SubState "weft@$1") == start-pre ]]; }

# hand_over ARRAY COMMAND: COMMAND ends the old daemon, whose PID it gets, and checks what is left.
hand_over() {
  local array=$1 pid writer
  pid=$(field "$array" pid)
  runs_release_1_0_0 "$array"
  # shellcheck disable=SC2064 # The variables are gone by then.
  trap "rm -f /run/hold-$array; [[ ! -e /proc/$pid ]] || kill -CONT $pid" EXIT
  touch "/run/hold-$array"
  freeze_with_unflushed_writes "$array" "$pid"

  # This write is under way when the daemon ends.
  head -c $((marked_blocks * 4096)) /dev/urandom >"/tmp/$array/waiting"
  dd if="/tmp/$array/waiting" of="/srv/$array/waiting" bs=4k oflag=direct conv=notrunc &
  writer=$!
  eventually has_writes_in_flight "$array"

  "$2" "$pid"
  [[ ! -e /proc/$pid ]]
  is_held "$array"
  rm "/run/hold-$array"
  eventually systemctl -q is-active "weft@$array"
  runs_installed_program "$array"
  wait "$writer"
  reads_back "$array"
  marks_are "$array" '*' "$marked_blocks"
  is_still_mounted "$array"
}

has_writes_in_flight() {
  awk '{exit !$2}' "/sys/block/$(basename "$(readlink "/dev/weft/$1")")/inflight"
}

# systemd wakes the daemon with its SIGTERM. The daemon then writes everything back.
by_restart() {
  systemctl restart --no-block weft@restarted
  eventually is_held restarted
  marks_are restarted 0 "$marked_blocks"
}

by_kill() {
  kill -KILL "$1"
  eventually is_held killed
  marks_are killed "$marked_blocks" 0
}

is_whole_in_format_1() {
  weft status "$1"
  scrubs_clean "$1"
  has_format "$1" 1
  is_still_mounted "$1"
}

format_is_upgraded() {
  fill "/tmp/$1/during"
  weft set "$1" job-rate=64K # So that the job outlasts the writes.
  weft upgrade "$1"
  cp -a "/tmp/$1/during" "/srv/$1"
  sync
  field_is "$1" job '{'
  weft set "$1" job-rate=0
  weft wait "$1"
  has_format "$1" 2
  reads_back "$1"
  scrubs_clean "$1"
  is_still_mounted "$1"
}

# The daemon's own cache is gone too.
members_alone_have_it_all() {
  systemctl stop "/srv/$1"
  weft stop "$1"
  [[ ! -e /run/weft/$1.mem ]]
  weft start "$1"
  check_ext4 "/dev/weft/$1"
  systemctl start "/srv/$1"
  reads_back "$1"
}

check "release 1.0.0 makes two arrays, with ext4 on $driver" made_by_the_old_release
[[ -s /tmp/killed.mount ]] || exit 0
check 'the package is upgraded under the mounts' package_is_upgraded
check 'the old daemon answers the new weft' old_daemon_answers
check 'commands that the old daemon lacks ask for a restart' new_commands_ask_for_a_restart
check 'a restart has the old daemon write its memory file back' hand_over restarted by_restart
check 'after a kill, the new daemon takes writes from the old memory file' hand_over killed by_kill
for array in "${arrays[@]}"; do
  check "the $array array scrubs clean, and still has format 1" is_whole_in_format_1 "$array"
  check "the $array array is upgraded to format 2 under its mount" format_is_upgraded "$array"
  check "the $array array has all its data after a stop" members_alone_have_it_all "$array"
done
