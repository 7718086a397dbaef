# shellcheck shell=bash
# Cases for service.sh about what lies on an array. The array "stack" has a partition with LUKS, LVM
# and ext4 on it. The array "raw" is used as it is, as by a virtual machine. The array "socket"
# has no kernel device.
: "${kept:?a folder that outlives the guest}" "${first_driver:?}"

small_array() {
  weft create "$1" "${@:3}"
  weft set "$1" cache-size=8M member-wait=3s
  weft start "$1"
  weft attach "$1" "--$2"
  systemctl enable "weft@$1"
}

stack_from_bare_disks() {
  local part=/dev/weft/stack-part1 patience=x-systemd.device-timeout=10min
  small_array stack "$first_driver" /dev/vd[kl]
  udevadm settle
  echo 'name=vault' | flock /dev/weft/stack sfdisk -q -X gpt /dev/weft/stack
  eventually test -b "$part"
  head -c 32 /dev/urandom >/etc/stack.key
  cryptsetup luksFormat -q --type luks1 --pbkdf-force-iterations 1000 "$part" /etc/stack.key
  echo "clear UUID=$(cryptsetup luksUUID "$part") /etc/stack.key luks,$patience" >/etc/crypttab
  echo "/dev/group/volume /srv/stack ext4 $patience 0 2" >>/etc/fstab
  systemctl daemon-reload
  systemctl start systemd-cryptsetup@clear
  vgcreate group /dev/mapper/clear
  lvcreate -y -L 32M -n volume group
  make_ext4 /dev/group/volume
  systemctl start /srv/stack
  refuses '/dev/mapper/group-volume is mounted at /srv/stack' weft stop stack
}

# stack_comes_up_late DRIVER: long after boot, when nothing waits for it.
stack_comes_up_late() {
  systemctl stop /srv/stack
  vgchange -an group
  systemctl stop systemd-cryptsetup@clear
  udevadm settle
  weft stop stack
  eventually not test -e /dev/disk/by-partlabel/vault
  weft set stack "attach=$1"
  weft start stack
  eventually test -b /dev/group/volume
  eventually activation_is_over
  [[ $(realpath /dev/weft/stack-part1) == /dev/$1*p1 && -b /dev/disk/by-partlabel/vault ]]
  systemctl start /srv/stack
}

activation_is_over() { [[ -z $(systemctl list-jobs --no-legend 'weft-activate@*') ]]; }

volume_group_comes_up() {
  vgcreate plain /dev/weft/raw
  lvcreate -y -L 8M -n volume plain
  udevadm settle
  not journal_says 'Starting weft-activate'
  local driver
  for driver in "$first_driver" nbd; do
    vgchange -an plain
    udevadm settle
    weft stop raw
    weft set raw "attach=$driver"
    weft start raw
    eventually test -b /dev/plain/volume
    eventually activation_is_over
  done
  vgremove -y plain
  pvremove /dev/weft/raw
}

# It has no dependency on the arrays, holds neither open, and outlasts their units' time limit.
start_late_writer() {
  local array
  head -c 64K /dev/urandom >"$kept/last-words"
  weft create socket /dev/vd[op]
  weft set socket cache-size=8M
  systemctl enable --now weft@socket
  cat >/run/systemd/system/late-writer.service <<UNIT
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStop=sleep 30
ExecStop=dd if=$kept/last-words of=/dev/weft/raw bs=64K conv=nocreat,fsync
ExecStop=cp $kept/last-words /srv/stack
ExecStop=nbdcopy --flush $kept/last-words $(field socket uri)
ExecStopPost=sh -c 'journalctl --sync; journalctl -n 25 -u late-writer -u "weft*" >$kept/shutdown'
TimeoutStopSec=5min
UNIT
  for array in raw stack; do
    mkdir "/run/systemd/system/weft@$array.service.d"
    printf '[Service]\nTimeoutStopSec=20\n' >"/run/systemd/system/weft@$array.service.d/short.conf"
  done
  systemctl daemon-reload
  # The target stopped when a case stopped a mount. It orders the shutdown, as after a plain boot.
  systemctl start local-fs.target late-writer
}

late_writes_are_found() {
  cat "$kept/shutdown"
  cmp -n 64K "$kept/last-words" /dev/weft/raw
  /usr/bin/python3 -m nbd -u "$(field socket uri)" \
    -c "assert h.pread(2**16, 0) == open('$kept/last-words', 'rb').read()"
  mountpoint /srv/stack
  cmp "$kept/last-words" /srv/stack/last-words
}

sleep_is_refused_while_busy() {
  # It stands for systemd-suspend.service, which would stop the guest.
  printf '[Unit]\nRequires=sleep.target\nAfter=sleep.target\n[Service]\nType=oneshot\nExecStart=true\n' \
    >/run/systemd/system/nap.service
  systemctl daemon-reload
  timeout 100 dd if=/dev/zero of=/dev/weft/raw bs=512 seek=2048 oflag=direct,dsync &
  await_writes raw
  not systemctl start nap
  kill $!
  eventually journal_says 'cannot sleep while /dev/weft/raw is busy'
  eventually systemctl start nap
}
