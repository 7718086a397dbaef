# shellcheck shell=bash
# The kernel devices, in a guest without systemd. Its argument is a pattern that picks cases.
# shellcheck source=tests/guest/cases.sh
. "$(dirname "$0")/cases.sh"
# shellcheck source=tests/guest/disks.sh
. "$(dirname "$0")/disks.sh"
pattern=$1
device=/dev/weft/tank

# Seven members, with two parities and a spare. The eighth disk is left over.
start_array() {
  disks=(/dev/vd?)
  weft create tank "${disks[@]:0:7}" --force "$@"
  weft set tank cache-size=16M rebuild-delay=0s
  weft start tank
}

clear_away() {
  [[ ! -s /tmp/stalled ]] || kill -CONT "$(</tmp/stalled)"
  weft stop tank --force
  [[ ! -e /sys/block/nbd0/pid ]] || nbd-client -d /dev/nbd0
  umount --lazy /mnt
  plug_in
  rm -rf /etc/weft /run/weft /var/lib/weft /etc/modprobe.d /dev/weft/tank /tmp/{enough,stalled}
} &>/dev/null

run() {
  [[ $* =~ $pattern ]] || return 0
  check "$*" "$@"
  clear_away
}

nothing_is_attached() {
  [[ -z $(ls -A /dev/weft 2>/dev/null) ]]
  eventually not compgen -G '/dev/ublk[bc]*'
  eventually not compgen -G '/sys/block/nbd*/pid'
}

# write_and_verify FILE: until /tmp/enough appears. No pass writes what an earlier one did, so a
# lost write shows.
write_and_verify() {
  local pass=0
  until [[ -e /tmp/enough ]]; do
    fio --name=verify --filename="$1" --size=8M --rw=randwrite --bsrange=4k-32k --direct=1 \
      --ioengine=libaio --iodepth=16 --fsync=64 --randseed=$((++pass)) --verify=pattern \
      --verify_pattern="%o\"pass $pass\"" --verify_fatal=1 --verify_state_save=0 --max-jobs=2 \
      --eta=never --minimal
  done
}
start_load() {
  write_and_verify "$1" &
  load=$!
  await_writes tank
}
finish_load() {
  await_writes tank
  touch /tmp/enough
  wait "$load"
  no_io_errors
}

without_modules() {
  start_array
  mkdir /etc/modprobe.d
  printf 'install %s /bin/false\n' nbd ublk_drv >/etc/modprobe.d/missing.conf
  refuses 'modprobe ublk_drv' weft attach tank --ublk
  refuses 'modprobe nbd' weft attach tank --nbd
  refuses 'modprobe nbd' weft attach tank
  weft stop tank
  refuses 'modprobe nbd' weft start tank --set attach=auto
  weft start tank
  nothing_is_attached
  sed -i /nbd/d /etc/modprobe.d/missing.conf
  [[ $(weft attach tank) == /dev/nbd* ]]
  weft detach tank
  rm /etc/modprobe.d/missing.conf
  [[ $(weft attach tank) == /dev/ublkb* ]]
}

without_privilege() {
  local as_nobody=(setpriv --reuid=nobody --regid=nogroup --clear-groups
    env HOME=/tmp/nobody WEFT_RUNTIME_DIR=/tmp/nobody/run)
  install -d -o nobody /tmp/nobody
  "${as_nobody[@]}" weft create own /tmp/nobody/{a,b} --member-size 32M
  "${as_nobody[@]}" weft start own --set cache-size=4M
  refuses 'as root' "${as_nobody[@]}" weft attach own
  "${as_nobody[@]}" weft stop own
  nothing_is_attached
  rm -r /tmp/nobody
}

debians_nbd_client() {
  connect() { nbd-client -unix /run/weft/tank.nbd /dev/nbd0 -name tank; }
  modprobe nbd
  start_array
  connect
  make_ext4 /dev/nbd0
  mount /dev/nbd0 /mnt
  fill /tmp/tree
  cp -a /tmp/tree /mnt
  umount /mnt
  nbd-client -d /dev/nbd0
  nothing_is_attached
  weft stop tank

  unplug "${disks[2]}"
  weft start tank --set auto-rebuild=off
  field_is tank state degraded
  connect
  mount /dev/nbd0 /mnt
  diff -r --no-dereference /tmp/tree /mnt/tree
  umount /mnt
  check_ext4 /dev/nbd0
  nbd-client -d /dev/nbd0
  rm -r /tmp/tree
}

attach_and_detach() {
  start_array --strip 64K
  mkdir -p "$device/in-the-way"
  refuses 'in its way' weft attach tank "--$1"
  rm -r "$device"
  nothing_is_attached

  local path queue
  path=$(weft attach tank "--$1")
  queue=/sys/block/${path##*/}/queue
  [[ $path == /dev/$1* && $(realpath "$device") == "$path" ]]
  field_is tank device "$path"
  field_is tank size "$(blockdev --getsize64 "$device")"
  [[ $(<"$queue/write_cache") == 'write back' && $(<"$queue/fua") == 1 ]]
  (($(<"$queue/max_sectors_kb") % 256 == 0 && $(<"$queue/write_zeroes_max_bytes") > 0))
  (($(<"$queue/read_ahead_kb") == 2048))
  local advised
  weft attach tank 2>/tmp/advice
  read -ra advised < <(grep -oP 'mkfs.xfs \K-d \S+' /tmp/advice) || [[ $1 == ublk ]]
  [[ $1 == nbd || ! -s /tmp/advice ]]
  mkfs.xfs -N "${advised[@]}" "$device" | grep -E 'sunit=16 +swidth=64 blks'

  dd if=/dev/urandom of="$device" bs=1M count=3 oflag=direct,dsync
  blkdiscard -f -o 0 -l 1M "$device"
  blkdiscard -f --zeroout -o 1M -l 1M "$device"
  cmp -n 2M "$device" /dev/zero
  not cmp -n 3M "$device" /dev/zero

  exec 7<"$device"
  refuses 'is open in' weft detach tank 7<&-
  exec 7<&-
  make_ext4 "$device"
  mount "$device" /mnt
  refuses 'mounted at /mnt' weft detach tank
  refuses 'mounted at /mnt' weft stop tank
  umount /mnt
  weft stop tank
  nothing_is_attached

  weft start tank --read-only
  [[ $(realpath "$device") == /dev/$1* && $(blockdev --getro "$device") == 1 ]]
  field_is tank device_advice null
  weft detach tank
  nothing_is_attached
}

a_mounted_partition_is_named() {
  start_array
  local path
  path=$(weft attach tank "--$1")
  echo , | sfdisk -q -X gpt "$path"
  weft detach tank
  path=$(weft attach tank "--$1")
  make_ext4 "${path}p1"
  mount "${path}p1" /mnt
  refuses "${path}p1 is mounted at /mnt" weft stop tank
}

# Members whose I/O can be held, and an array whose first block has to be read from them.
start_holdable_array() {
  local disk
  modprobe dm_mod
  for disk in a b; do dmsetup create --noudevsync "held-$disk" --table "0 131072 linear /dev/vd$disk 4096"; done
  dmsetup mknodes
  weft create tank /dev/mapper/held-[ab] --force
  weft set tank cache-size=16M member-timeout=10m
  weft start tank
  weft attach tank "--$1"
  dd if=/dev/urandom of="$device" bs=1M count=1 oflag=direct conv=fsync
  weft detach tank
  weft stop tank
  weft start tank
}
hold_members() { dmsetup suspend --noudevsync --noflush --nolockfs held-a held-b; }
release_members() { dmsetup resume --noudevsync held-a held-b; }
remove_holdable_array() {
  weft stop tank
  nothing_is_attached
  eventually dmsetup remove --noudevsync held-a
  eventually dmsetup remove --noudevsync held-b
}

attach_while_members_hang() {
  start_holdable_array "$1"
  local pid attach
  pid=$(field tank pid)
  hold_members
  [[ $1 == nbd ]] || refuses 'have not answered' weft attach tank --ublk
  weft attach tank "--$1" &
  attach=$!
  sleep 3
  kill -KILL "$pid"
  release_members
  exits 1 wait "$attach"
  eventually not grep -qs '^State:.[RSD]' "/proc/$pid"/task/*/status
  weft start tank
  weft attach tank "--$1"
  dd if="$device" of=/dev/null bs=4k count=1 iflag=direct
  remove_holdable_array
}

# The table of a logical partition lies far from the array's ends, so the scan waits for the members.
stop_after_a_kill_in_the_scan() {
  start_holdable_array nbd
  weft attach tank --nbd
  printf 'start=16M, size=16M, type=5\nstart=18M, size=1M\n' | sfdisk -q "$device"
  weft detach tank
  weft stop tank
  weft start tank
  local pid attach
  pid=$(field tank pid)
  # Written again, the ends stay in the cache.
  /usr/bin/python3 -m nbd -u "$(field tank uri)" -c '
for at in 0, h.get_size() - 2**17: h.pwrite(h.pread(2**17, at), at)'
  hold_members
  weft attach tank --nbd &
  attach=$!
  eventually pgrep -x blockdev
  sleep 2
  kill -KILL "$pid"
  release_members
  exits 1 wait "$attach"
  refuses 'still reading the partition table' weft stop tank
  weft start tank
  eventually test -b "$(realpath "$device")p5"
  remove_holdable_array
}

slow_request_on_nbd() {
  start_holdable_array nbd
  weft attach tank --nbd
  local writer
  hold_members
  dd if=/dev/urandom of="$device" bs=4k count=1 oflag=direct,dsync &
  writer=$!
  eventually kernel_said 3 'Possible stuck request'
  release_members
  wait "$writer"
  not kernel_said 1 'Connection timed out'
  not kernel_said 1 'reconnected socket'
  no_io_errors
  remove_holdable_array
}

fio_through_failure_and_kill() {
  start_array
  weft attach tank "--$1"
  "make_$2" "$device"
  mount "$device" /mnt
  fill /mnt/tree
  sums_of /mnt/tree >/tmp/sums
  sync
  weft set tank job-rate=16K # So that the kill falls within the rebuild.
  start_load /mnt/load

  unplug "${disks[3]}"
  eventually field_is tank kind rebuild
  await_writes tank
  kill_daemon tank
  weft start tank
  eventually field_is tank kind rebuild
  await_writes tank
  weft set tank job-rate=0
  weft wait tank
  field_is tank state spared

  finish_load
  umount /mnt
  "check_$2" "$device"
  mount "$device" /mnt
  sums_of /mnt/tree | cmp - /tmp/sums
  scrubs_clean tank
}

# An upgrade, and a run of kills: few of them fall just as a request is on its way.
restarts_under_load() {
  start_array
  weft attach tank "--$1"
  start_load "$device"
  local kills
  exec 7<"$device" # fio lets go of it between passes.
  kill_daemon tank TERM
  weft start tank 7<&-
  for ((kills = 0; kills < $2; kills++)); do
    await_writes tank
    kill_daemon tank
    weft start tank 7<&-
  done
  finish_load
}

# The kernel waits, and sends the write again only to the next daemon.
stalled_daemon() {
  start_array
  weft attach tank --nbd
  local pid writer
  pid=$(field tank pid)
  head -c 16K /dev/urandom >/tmp/newer
  echo "$pid" >/tmp/stalled
  kill -STOP "$pid"
  dd if=/dev/urandom of="$device" bs=16K count=1 oflag=direct &&
    dd if=/tmp/newer of="$device" bs=16K oflag=direct &
  writer=$!
  eventually kernel_said 1 'Possible stuck request'
  kill -KILL "$pid"
  weft start tank
  wait "$writer"
  kernel_said 1 'reconnected socket'
  dd if="$device" bs=16K count=1 iflag=direct | cmp - /tmp/newer
  no_io_errors
}

memory_file_lost() {
  start_array
  local old reader
  old=$(weft attach tank "--$1")
  exec 7<"$device"
  dd if=/dev/urandom of="$device" bs=4k count=1 oflag=direct
  kill_daemon tank
  rm -r /run/weft
  dd if="$old" of=/dev/null bs=4k count=1 iflag=direct &
  reader=$!
  weft start tank 7<&-
  exits 1 wait "$reader"
  [[ $(realpath "$device") != "$old" ]]
  dd if="$device" of=/dev/null bs=4k count=1 iflag=direct

  # Nor does a later daemon bring it back.
  kill_daemon tank
  weft start tank 7<&-
  not dd if="$old" of=/dev/null bs=4k count=1 iflag=direct
  exec 7<&-
  weft stop tank
  nothing_is_attached
}

no_daemon_follows() {
  start_array
  weft attach tank "--$1"
  kill -KILL "$(field tank pid)" # The stop finds it still dying.
  weft stop tank
  nothing_is_attached

  weft start tank
  make_ext4 "$device"
  mount "$device" /mnt
  kill_daemon tank
  refuses --force weft detach tank
  weft detach tank --force
  umount /mnt
  nothing_is_attached
}

growth() {
  start_array --code raid5 --width 7 --spares 0
  weft attach tank "--$1"
  make_ext4 "$device"
  mount "$device" /mnt
  fill /mnt/tree
  sums_of /mnt/tree >/tmp/sums
  local before
  before=$(field tank size)
  weft migrate tank --add "${disks[7]}" --force
  weft wait tank
  (($(field tank size) > before))
  if [[ $1 == ublk ]]; then # Linux 6.12 cannot resize one.
    [[ $(weft status tank) == *'weft detach tank'* ]]
    umount /mnt
    weft detach tank
    weft attach tank --ublk
    mount "$device" /mnt
  fi
  field_is tank size "$(blockdev --getsize64 "$device")"
  echo 3 >/proc/sys/vm/drop_caches
  sums_of /mnt/tree | cmp - /tmp/sums
}

failure_runs_the_event_program() {
  printf '#!/bin/sh\n{ echo "$@"; env; } >>/tmp/events\n' >/tmp/on-event
  chmod +x /tmp/on-event
  start_array
  weft set tank event-program=/tmp/on-event auto-rebuild=off
  weft attach tank
  weft status tank
  unplug "${disks[4]}"
  dd if=/dev/urandom of="$device" bs=1M count=4 oflag=direct conv=fsync
  eventually grep -qs "member-.*${disks[4]}" /tmp/events
  exits 3 weft status tank

  # When it turns up again, it catches up.
  plug_in
  eventually field_is tank state healthy
  scrubs_clean tank
}

writes_of_four_times_the_memory() {
  start_array
  weft attach tank "--$1"
  make_ext4 "$device"
  mount "$device" /mnt
  fio --name=flood --filename=/mnt/flood --size=1G --rw=write --bs=1M --end_fsync=1 \
    --max-jobs=2 --eta=never --minimal
  (($(stat -c %s /mnt/flood) >= 4 * 1024 * $(awk '/MemTotal/ {print $2}' /proc/meminfo)))
  no_io_errors
  is_hardened "$(field tank pid)"
}

run without_modules # First, while neither is loaded.
run without_privilege
run debians_nbd_client
run failure_runs_the_event_program
run shifted_names_and_a_late_disk
run last_partitions gpt
run last_partitions dos
run reused_disk ext4
run reused_disk xfs
run multipath
run zoned_disk
run stalled_daemon
run slow_request_on_nbd
run stop_after_a_kill_in_the_scan
run restarts_under_load nbd 0
run restarts_under_load ublk 10
for driver in nbd ublk; do
  run attach_and_detach "$driver"
  run a_mounted_partition_is_named "$driver"
  run attach_while_members_hang "$driver"
  run fio_through_failure_and_kill "$driver" ext4
  run fio_through_failure_and_kill "$driver" xfs
  run memory_file_lost "$driver"
  run no_daemon_follows "$driver"
  run growth "$driver"
  run writes_of_four_times_the_memory "$driver"
done
