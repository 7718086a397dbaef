# shellcheck shell=bash
# The life of two arrays under systemd, over three boots. Its argument names the boot.
# shellcheck source=tests/guest/cases.sh
. "$(dirname "$0")/cases.sh"
: "${kept:?a folder that outlives the guest}"
arrays=(tank net-tank) # ext4 on ublk, and XFS on nbd.

# set_up ARRAY DRIVER FILE-SYSTEM MEMBER...
set_up() {
  weft create "$1" "${@:4}" --code raid6
  weft set "$1" cache-size=16M member-wait=3s
  weft start "$1"
  systemctl is-active "weft@$1"
  weft attach "$1" "--$2"
  udevadm settle # Only then does udev watch for the new file system.
  "make_$3" "/dev/weft/$1"
  systemctl enable "weft@$1"
  systemctl is-enabled "weft-scrub@$1.timer"
}

from_bare_disks() {
  local array options=x-systemd.device-timeout=10min # An emulated boot can outlast the usual 90 s.
  set_up tank ublk ext4 /dev/vd[a-e]
  set_up net-tank nbd xfs /dev/vd[f-j]
  cat >/etc/fstab <<FSTAB
UUID=$(blkid -p -o value -s UUID /dev/weft/tank) /srv/tank ext4 $options 0 2
/dev/weft/net-tank /srv/net-tank xfs $options 0 0
FSTAB
  systemctl daemon-reload
  systemctl start /srv/tank /srv/net-tank
  for array in "${arrays[@]}"; do
    is_hardened "$(field "$array" pid)"
    refuses "mounted at /srv/$array" weft stop "$array"
  done
}

has_successor() {
  local pid
  pid=$(field "$array" pid)
  [[ $pid == [1-9]* && $pid != "$1" ]] && systemctl -q is-active "weft@$array"
}

journal_says() { journalctl -b -o cat >/tmp/journal && grep -E "$1" /tmp/journal; }

# mount_outlives COMMAND...: it is the same mount afterwards, and a writer has seen no error.
mount_outlives() {
  local pid mount writer
  pid=$(field "$array" pid)
  mount=$(findmnt -no ID "/srv/$array")
  rm -f /tmp/enough
  until [[ -e /tmp/enough ]]; do
    dd if=/dev/urandom of="/srv/$array/busy" bs=16k count=32 oflag=direct status=none
  done &
  writer=$!
  await_writes "$array"
  "$@"
  eventually has_successor "$pid"
  await_writes "$array"
  touch /tmp/enough
  wait "$writer"
  [[ $(findmnt -no ID "/srv/$array") == "$mount" ]]
  no_io_errors
}

kill_and_restart() {
  array=$1
  mount_outlives kill_daemon "$array"
  mount_outlives systemctl restart "weft@$array"
}

stop_unmounts_first() {
  systemctl stop weft@tank
  not mountpoint /srv/tank
  eventually not compgen -G '/dev/ublkb*'
}

late_member_is_waited_for() {
  weft set tank member-wait=10m
  rm -f /run/weft/tank.* # As at boot.
  unplug /dev/vdb
  systemctl start --no-block weft@tank
  eventually journal_says 'late members'
  [[ $(systemctl is-active weft@tank) == activating ]]
  plug_in
  systemctl start weft@tank /srv/tank
  weft status tank
  weft events tank >/tmp/events
  not grep member-absent /tmp/events
  weft set tank member-wait=3s
}

disks_are_known_in_the_sandbox() {
  field_is tank serial service-0
  field_is tank by_id /dev/disk/by-id/virtio-service-0
  weft online tank virtio-service-1 | grep 'online already'
}

# Only udev tells that a blank disk has been written to. It would be left alone for a minute.
changed_disk_is_noticed() {
  local loops began
  modprobe loop
  truncate -s 32M /tmp/image{0,1}
  loops=("$(losetup -f --show /tmp/image0)" "$(losetup -f --show /tmp/image1)")
  weft create pair "${loops[0]}" /tmp/spare --member-size 32M
  weft set pair cache-size=4M member-wait=0s
  mv /tmp/spare /tmp/away
  weft start pair
  sleep 2
  dd if=/tmp/away of="${loops[1]}" bs=1M conv=sparse,fsync
  began=$SECONDS
  eventually field_is pair state healthy
  ((SECONDS - began < 40))
  weft stop pair
  weft destroy pair
  losetup -d "${loops[@]}"
}

scrub_unit() {
  systemctl start weft-scrub@tank
  field_is tank kind scrub
}

# With no sync: only an orderly shutdown brings these to the members.
write_trees() {
  local array
  for array in "${arrays[@]}"; do
    fill "/srv/$array/$1"
    sums_of "/srv/$array/$1" >"$kept/$array-$1"
  done
}

trees_are_found() {
  local array tree
  for array in "${arrays[@]}"; do
    mountpoint "/srv/$array"
    field_is "$array" state degraded
    for tree; do sums_of "/srv/$array/$tree" | cmp - "$kept/$array-$tree"; done
  done
}

shutdown_was_orderly() {
  eventually journal_says 'XFS .*Ending clean mount'
  not grep -iE 'recovering journal|EXT4-fs.*recovery|ordering cycle|^recovered' /tmp/journal
}

start_writers() {
  local array
  write_trees second
  sync
  for array in "${arrays[@]}"; do
    while true; do
      dd if=/dev/urandom of="/srv/$array/busy$((RANDOM % 4))" bs=20k count=50 oflag=direct conv=fsync
    done &>/dev/null &
  done
  for array in "${arrays[@]}"; do await_writes "$array"; done
}

file_systems_are_clean() {
  systemctl stop /srv/tank /srv/net-tank
  check_ext4 /dev/weft/tank
  check_xfs /dev/weft/net-tank
  weft stop tank
  not systemctl is-active weft@tank
}

case $1 in
  install)
    check 'from bare disks to fstab' from_bare_disks
    mountpoint -q /srv/net-tank || exit 0
    check 'kill and restart on ublk' kill_and_restart tank
    check 'kill and restart on nbd' kill_and_restart net-tank
    check 'stopping the unit unmounts first' stop_unmounts_first
    check 'a late member is waited for' late_member_is_waited_for
    check 'disks are known in the sandbox' disks_are_known_in_the_sandbox
    check 'a changed disk is noticed through udev' changed_disk_is_noticed
    check 'the scrub unit' scrub_unit
    check 'writing before the power goes off' write_trees first
    mkdir "$kept/etc"
    cp -a /etc/{fstab,systemd,weft} "$kept/etc"
    ;;
  after_power_off)
    check 'mounted at boot, with one member missing and the rest renamed' trees_are_found first
    check 'unmounted before the daemon stopped' shutdown_was_orderly
    check 'writing when the power is cut' start_writers
    echo CUT-POWER
    sleep infinity
    ;;
  after_power_cut)
    check 'mounted after the cut, with another member missing' trees_are_found first second
    check 'file systems are clean after the cut' file_systems_are_clean
    ;;
esac
