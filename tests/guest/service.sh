# shellcheck shell=bash
# The life of five arrays under systemd, over three boots. Its argument names the boot.
# shellcheck source=tests/guest/cases.sh
. "$(dirname "$0")/cases.sh"
: "${kept:?a folder that outlives the guest}"
arrays=(tank net-tank) # ext4 on the first driver, and XFS on nbd.
first_driver=ublk
[[ $(uname -r) != 6.1.* ]] || first_driver=nbd
# shellcheck source=tests/guest/stack.sh
. "$(dirname "$0")/stack.sh"

# set_up ARRAY DRIVER FILE-SYSTEM MEMBER...
set_up() {
  weft create "$1" "${@:4}" --code raid6
  weft set "$1" cache-size=16M member-wait=3s
  weft start "$1"
  systemctl is-active "weft@$1"
  weft attach "$1" "--$2"
  udevadm settle # Only then does udev watch for the new file system.
  "make_$3" "/dev/weft/$1"
  systemctl enable --now "weft@$1" "weft-scrub@$1.timer"
  systemctl is-active "weft-scrub@$1.timer"
}

from_bare_disks() {
  local array options=x-systemd.device-timeout=10min # An emulated boot can outlast the usual 90 s.
  set_up tank "$first_driver" ext4 /dev/vd[a-e]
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
  systemctl is-active local-fs.target
  not test -e /dev/weft/tank
  eventually not compgen -G '/dev/ublkb*'
}

members_have_a_type() {
  local uuid
  uuid=$(weft status tank --json | jq -r .uuid)
  udevadm trigger --settle /dev/vda
  [[ $(lsblk -dnro FSTYPE,LABEL,UUID /dev/vda) == "weft_raid_member tank $uuid" ]]
  [[ ! -e /dev/disk/by-uuid/$uuid && -z $(lsblk -dno FSTYPE /dev/vdn) ]]
}

# start_without_device WORDS: the start fails, and says why.
start_without_device() {
  refuses "$1" weft start raw
  not systemctl is-active weft@raw
  weft start raw --set attach=off
  weft stop raw
}

missing_device_fails_the_start() {
  local folder=/run/systemd/system/weft@raw.service.d
  small_array raw nbd /dev/vd[mn]
  weft stop raw
  mkdir "$folder"
  printf '[Service]\nReadWritePaths=\n' >"$folder/closed.conf"
  systemctl daemon-reload
  start_without_device 'Read-only file system'
  rm -r "$folder"
  systemctl daemon-reload
  if [[ $first_driver == nbd ]]; then
    weft set raw attach=ublk
    start_without_device 'modprobe ublk_drv'
    weft set raw attach=nbd
  fi
  weft start raw
}

stop_straight_after_a_kill() {
  local device
  device=$(field raw device)
  kill -KILL "$(field raw pid)"
  weft stop raw
  eventually not test -e "/sys/block/${device##*/}/pid"
  not test -e /dev/weft/raw
  not systemctl is-active weft@raw
  weft start raw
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

# The package's files are there already. dpkg knows of no other package here.
package_is_removed() {
  local dpkg=(dpkg --force-depends --log /dev/null)
  mkdir -p /var/lib/dpkg
  "${dpkg[@]}" --install "$kept/weft.deb"
  refuses 'mounted at /srv/stack' "${dpkg[@]}" --remove weft
  cmp "$kept/last-words" /srv/stack/last-words
  systemctl stop /srv/stack
  vgchange -an group
  systemctl stop systemd-cryptsetup@clear
  "${dpkg[@]}" --purge weft
  eventually not pgrep -x weftd
  [[ ! -e /usr/bin/weft && ! -e /etc/weft && -z $(find /etc/systemd -name 'weft*') ]]
  [[ $(head -c 8 /dev/vda) == WEFTRAID ]]
}

case $1 in
  install)
    check 'from bare disks to fstab' from_bare_disks
    mountpoint -q /srv/net-tank || exit 0
    check "kill and restart, with ext4 on $first_driver" kill_and_restart tank
    check 'kill and restart, with XFS on nbd' kill_and_restart net-tank
    check 'stopping the unit unmounts first' stop_unmounts_first
    check 'a late member is waited for' late_member_is_waited_for
    check 'disks are known in the sandbox' disks_are_known_in_the_sandbox
    check 'a changed disk is noticed through udev' changed_disk_is_noticed
    check 'the scrub unit' scrub_unit
    check 'members have a type' members_have_a_type
    check 'a device that cannot be made fails the start' missing_device_fails_the_start
    check 'a stop straight after a kill' stop_straight_after_a_kill
    check 'a volume group comes up with its array' volume_group_comes_up
    check 'sleep is refused while an array is busy' sleep_is_refused_while_busy
    check 'LVM on LUKS on a partition' stack_from_bare_disks
    check 'that stack comes up late on nbd' stack_comes_up_late nbd
    [[ $first_driver == nbd ]] || check 'that stack comes up late on ublk' stack_comes_up_late ublk
    check 'a service that writes during shutdown' start_late_writer
    check 'writing before the power goes off' write_trees first
    mkdir "$kept/etc"
    cp -a /etc/{crypttab,fstab,stack.key,systemd,weft} "$kept/etc"
    ;;
  after_power_off)
    check 'mounted at boot, with one member missing and the rest renamed' trees_are_found first
    check 'the stack is up at boot, with what was written during shutdown' late_writes_are_found
    check 'unmounted before the daemon stopped' shutdown_was_orderly
    check 'writing when the power is cut' start_writers
    echo CUT-POWER
    sleep infinity
    ;;
  after_power_cut)
    check 'mounted after the cut, with another member missing' trees_are_found first second
    check 'file systems are clean after the cut' file_systems_are_clean
    if [[ -f $kept/weft.deb ]]; then
      check 'the package is removed once no array is in use' package_is_removed
    else
      echo 'ok - the package is removed # SKIP WEFT_PACKAGE is not set'
    fi
    ;;
esac
