# shellcheck shell=bash
# The cases of devices.sh about which disk is which. Each virtio disk has a serial number.

serial_of() { cat "/sys/block/${1##*/}/serial"; }
plug_in_only() { echo "$1" >/sys/bus/virtio/drivers/virtio_blk/bind; }
port_of() { basename "$(realpath "/sys/block/${1##*/}/device")"; }

# swap_names DISK DISK
swap_names() {
  local second
  second=$(port_of "$2")
  unplug "$1"
  unplug "$2"
  plug_in_only "$second"
  plug_in
}

# says WORDS COMMAND...: whatever its status.
says() {
  "${@:2}" >/tmp/said || true
  cat /tmp/said
  grep -qF -- "$1" /tmp/said
}

# small_array MEMBER...
small_array() {
  weft create tank "$@" --force --code raid5 --spares 0
  weft set tank cache-size=16M
  weft start tank
}

blank() { for disk; do blkdiscard -f "$disk"; done; }

shifted_names_and_a_late_disk() {
  local late next port
  late=$(serial_of vdb) next=$(serial_of vdc) port=$(port_of vdc)
  small_array /dev/vd[a-c]
  weft stop tank
  unplug vdb
  unplug vdc
  plug_in_only "$port"
  [[ $(serial_of vdb) == "$next" ]]
  printf '#!/bin/sh\nenv >>/tmp/disk-events\n' >/tmp/on-event
  chmod +x /tmp/on-event
  weft set tank event-program=/tmp/on-event
  weft start tank
  says "the disk to pull: serial $late" weft status tank
  grep -F "Slot 1 (serial $late) is missing" /tmp/said
  says "(serial $late)" weft events tank
  eventually grep -x "WEFT_SERIAL=$late" /tmp/disk-events

  plug_in # Under the name that its neighbour had.
  eventually field_is tank state healthy
  says "\"serial\":\"$late\"" weft examine /dev/vdc --json
  says "$late" weft scan

  # Once it has failed, a blank disk takes its name.
  weft fail tank "$late"
  blank /dev/vdd
  swap_names vdc vdd
  not says /dev/vdc weft status tank --json
  refuses 'not a member' weft replace tank /dev/vdc /dev/vde
  says '/dev/vdd is back' weft online tank "$late"
  weft wait tank
  weft status tank
}

# last_partitions gpt|dos
last_partitions() {
  local disk
  blank /dev/vd?
  for disk in /dev/vd[a-c]; do printf 'label: %s\n,8M\n,\n' "$1" | sfdisk -q "$disk"; done
  small_array /dev/vd[a-c]2
  weft stop tank
  tables_of /dev/vd[a-c] >/tmp/tables
  for disk in a b c; do swap_names "vd$disk" "vd$(tr a-c d-f <<<"$disk")"; done
  # The whole disks too, as if their partitions were not known yet.
  exits 1 weft start tank /dev/vd[d-f]
  weft start tank
  weft status tank --json >/tmp/status
  [[ $(grep -oP '"path":"\K[^"]*' /tmp/status | xargs) == '/dev/vdd2 /dev/vde2 /dev/vdf2' ]]
  field_is tank serial "$(serial_of vdd)"
  weft stop tank
  tables_of /dev/vd[d-f] | cmp - /tmp/tables
  blank /dev/vd[d-f]
  for disk in /dev/vd[d-f]; do blockdev --rereadpt "$disk"; done
}
tables_of() { for disk; do head -c 1M "$disk" | cksum && tail -c 16K "$disk" | cksum; done; }

# reused_disk ext4|xfs: mkfs leaves the labels at the end, as it does on a disk that cannot discard.
reused_disk() {
  local written
  small_array /dev/vd[a-c]
  weft stop tank
  if [[ $1 == ext4 ]]; then make_ext4 -E nodiscard /dev/vdc; else make_xfs -K /dev/vdc; fi
  written=$(awk '{print $7}' /sys/block/vdc/stat)
  weft start tank
  sleep 3 # It looks for the member every second.
  field_is tank state degraded
  weft stop tank
  [[ $(awk '{print $7}' /sys/block/vdc/stat) == "$written" ]]
}

# scsi_disks COUNT OPTION...
scsi_disks() {
  modprobe sd_mod
  modprobe scsi_debug delay=0 "${@:2}"
  eventually has_scsi_disks "$1"
}
has_scsi_disks() { (($(compgen -G '/dev/sd?' | wc -l) == $1)); }

# Three paths lead to one disk, and the map has two of them.
multipath() {
  local serial
  scsi_disks 3 add_host=3 vpd_use_hostno=0 dev_size_mb=40
  serial=$(tail -c +5 /sys/block/sda/device/vpd_pg80 | tr -d ' \0')
  refuses 'same storage' weft create tank /dev/sda /dev/sdb --force
  modprobe -a dm-multipath dm-round-robin
  dmsetup create paths --noudevsync --table \
    "0 $(blockdev --getsz /dev/sda) multipath 0 0 1 1 round-robin 0 2 1 /dev/sda 1 /dev/sdb 1"
  refuses 'same storage' weft create tank /dev/dm-0 /dev/sdc --force
  small_array /dev/dm-0 /dev/vd[ab]
  field_is tank serial "$serial"
  field_is tank model scsi_debug
  refuses 'in use as a member' weft replace tank 1 /dev/sda --force
  refuses 'in use as a member' weft replace tank 1 /dev/sdc --force
  refuses 'in use as a member' weft migrate tank --add /dev/sdc --force
  weft stop tank

  # Without the map, any path will do.
  dmsetup remove paths --noudevsync
  weft start tank
  weft status tank
  weft fail tank "$serial"
  weft online tank "$serial"
  weft stop tank
  eventually modprobe -r scsi_debug
}

zoned_disk() {
  scsi_disks 1 zbc=managed dev_size_mb=40 zone_size_mb=4 zone_nr_conv=1
  refuses 'host-managed zoned' weft create tank /dev/vda /dev/sda --force
  [[ $(awk '{print $7}' /sys/block/sda/stat) == 0 ]]
  eventually modprobe -r scsi_debug
}
