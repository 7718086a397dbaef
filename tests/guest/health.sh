# shellcheck shell=bash
# Sick disks under a mounted file system. Its argument is a pattern that picks cases. Under systemd
# it runs the cases about the unit, and otherwise the rest.
# shellcheck source=tests/guest/cases.sh
. "$(dirname "$0")/cases.sh"
# shellcheck source=tests/guest/disks.sh
. "$(dirname "$0")/disks.sh"
pattern=$1
device=/dev/weft/tank
mapped=/dev/dm-0 # Lies on vda.
sectors=$((40 * 2048))

dm() { dmsetup --noudevsync "$@"; }
map_disk() { dm create sick --table "0 $sectors linear /dev/vda 0"; }
hang() { dm suspend --noflush --nolockfs sick; }
still_hangs() { [[ $(</sys/block/dm-0/dm/suspended) == 1 ]]; }
# remap LINE...
remap() {
  printf '%s\n' "$@" | dm load sick
  dm resume --nolockfs sick
}

# A command that waits for a hung disk would wait for ever.
returns() { timeout 120 "$@"; }

reads_on() { awk '{print $1}' "/sys/block/$1/stat"; }
writes_on() { awk '{print $5}' "/sys/block/$1/stat"; }
has_more() { (($("$1" "$2") > $3)); }

take_status() { weft status tank --json >/tmp/status || (($? == 3)); }
# status_has REGEX: in the status last taken.
status_has() { grep -qP "$1" /tmp/status; }
# of_member SLOT KEY, and of_object OBJECT KEY: likewise.
of_member() { grep -oP "\"slot\":$1,.*?\"$2\":\"?\K[^\",}]*" /tmp/status; }
of_object() { grep -oP "\"$1\":\{[^}]*\"$2\":\"?\K[^\",}]*" /tmp/status; }
member_is() { take_status && [[ $(of_member "$1" "$2") == "$3" ]]; }

# event_time KIND MEMBER: of the first, and fails if there is none.
event_time() {
  weft events tank --json >/tmp/events
  grep -oP "^.*?\"time\":\K\d+(?=,\"kind\":\"$1\",[^}]*\"member\":\"$2\")" /tmp/events
}

# mounted_array CODE MEMBER...: with one spare. /tmp/tree is what /mnt/tree should hold.
mounted_array() {
  weft create tank "${@:2}" --force --code "$1" --spares 1
  weft set tank cache-size=8M member-wait=0s
  weft start tank
  weft attach tank
  make_ext4 -b 4096 "$device"
  mount "$device" /mnt
  mkdir /tmp/tree
  head -c 4M /dev/urandom >/tmp/tree/noise
  cp -a /tmp/tree /mnt
  sync
}

# So that nothing is read from a cache.
restart() {
  umount /mnt
  returns weft stop tank
  "$@"
  returns weft start tank
  mount "$device" /mnt
}

data_is_intact() {
  restart
  sums_of /mnt/tree | cmp - <(sums_of /tmp/tree)
  umount /mnt
  check_ext4 "$device"
  no_io_errors
}

# No write is like an earlier one, so one that is lost or lands late shows.
start_writer() {
  local count=0 file
  rm -f /tmp/enough
  : >/tmp/written
  {
    set +x
    until [[ -e /tmp/enough ]]; do
      file=tree/busy$((count++ % 4))
      head -c 256K /dev/urandom >"/tmp/$file"
      dd if="/tmp/$file" of="/mnt/$file" bs=256K oflag=direct conv=notrunc,fsync status=none
      echo >>/tmp/written
    done
  } &
  writer=$!
  writes_go_on
}
writes_go_on() { eventually has_more lines_in /tmp/written $(($(lines_in /tmp/written) + 4)); }
lines_in() { wc -l <"$1"; }
stop_writer() {
  touch /tmp/enough
  wait "$writer"
}

# The array has put its journal in place, and leaves its members alone.
is_idle() {
  local before
  before=$(cat /sys/block/[sv]d?/stat)
  sleep 3
  [[ $(cat /sys/block/[sv]d?/stat) == "$before" ]]
}

# located OFFSET KEY: of the data at that offset of the array.
located() { weft locate tank "$1" --json | grep -oP "\"$2\":\"?\K[^\",}]*" | sed -n 1p; }

# goes_on_without_hung_member [SETTING...]
goes_on_without_hung_member() {
  map_disk
  mounted_array raid5 "$mapped" /dev/vd[b-e]
  weft set tank member-timeout=5s "$@"
  start_writer
  hang
  eventually member_is 0 state absent
  writes_go_on
  event_time member-absent "$mapped"
}

hung_member_comes_back() {
  goes_on_without_hung_member
  member_is 0 state absent
  dm resume sick
  eventually field_is tank state healthy
  stop_writer
  scrubs_clean tank
  data_is_intact
}

commands_return_while_a_member_hangs() {
  local before
  goes_on_without_hung_member
  stop_writer
  returns weft scan >/tmp/scan
  grep tank /tmp/scan
  weft set tank auto-rebuild=off
  returns weft fail tank 0
  restart
  member_is 0 state failed
  still_hangs

  before=$(writes_on vda)
  dm resume sick
  eventually has_more writes_on vda "$before" # The late writes, from a daemon that has stopped.
  eventually weft online tank 0
  weft wait tank
  weft status tank
  scrubs_clean tank
  data_is_intact
}

# Its labels and its journal can be read, and it takes every write.
unreadable_member() {
  local first end=$((sectors - 2048))
  map_disk
  mounted_array raid5 "$mapped" /dev/vd[b-e]
  weft set tank auto-rebuild=off # Holds the drain back.
  field_is tank failures_tolerated 1
  first=$(($(located 0 offset) / 512))
  restart remap "0 $first linear /dev/vda 0" \
    "$first $((end - first)) flakey /dev/vda $first 0 1 1 error_reads" \
    "$end 2048 linear /dev/vda $end"
  cmp /mnt/tree/noise /tmp/tree/noise

  weft scrub tank
  weft wait tank || true # What it makes of the damage is in the status.
  member_is 0 unreadable true
  (($(of_object last_scrub damaged_blocks) > 0))
  [[ $(of_object last_scrub repaired_blocks) == 0 ]]
  status_has '"failures_tolerated":0,'
  exits 3 weft status tank
  refuses 'cannot be read in full' weft fail tank 1
  event_time member-unreadable "$mapped"
  not grep blocks-repaired /tmp/events

  weft set tank auto-rebuild=on
  is_drained
  data_is_intact
}

is_drained() {
  eventually member_is 0 state failed
  weft wait tank
  member_is 0 spared true
  field_is tank state spared
  status_has '"failures_tolerated":1,'
  event_time member-failing "$mapped"
  event_time member-failed "$mapped"
}

# is_noticed KIND MEMBER: within 10 s from now, by the event's own time, which no slow poll stretches.
is_noticed() {
  local began=$EPOCHSECONDS noticed
  eventually event_time "$@"
  noticed=$(event_time "$@")
  ((noticed - began <= 10))
}

commands_to() { echo $(($(<"/sys/block/$1/device/iorequest_cnt"))); }

# Both SCSI disks are probed, but only the one that cannot sleep is read.
probe_lets_a_disk_sleep() {
  local reads
  reads=$(reads_on sda)
  weft set tank probe-interval=1s
  eventually has_more commands_to sda $(($(commands_to sda) + 1))
  eventually has_more reads_on sdb $(($(reads_on sdb) + 1))
  [[ $(reads_on sda) == "$reads" ]]
}

pulled_while_idle() {
  map_disk
  scsi_disks 2 add_host=2 per_host_store=1 dev_size_mb=40
  echo 1 >/sys/block/sda/queue/rotational
  echo 0 >/sys/block/sdb/queue/rotational
  mounted_array raid6 "$mapped" /dev/sd[ab] /dev/vd[b-d]
  eventually is_idle
  probe_lets_a_disk_sleep
  weft set tank auto-rebuild=off probe-interval=0s
  weft status tank

  remap "0 $sectors error"
  is_noticed member-unreadable "$mapped"
  field_is tank failures_tolerated 1

  echo 1 >/sys/block/sda/device/delete
  is_noticed member-absent /dev/sda
  member_is 1 state absent
  status_has '"failures_tolerated":0,'
  exits 3 weft status tank
  data_is_intact
}

# stays_tolerant_until KEY VALUE: of slot 0.
stays_tolerant_until() {
  local deadline=$((SECONDS + 240))
  until member_is 0 "$1" "$2"; do
    status_has '"failures_tolerated":1,'
    ((SECONDS < deadline))
    sleep 0.5
  done
  status_has '"failures_tolerated":1,'
}

slow_to_write() {
  map_disk
  mounted_array raid5 "$mapped" /dev/vd[b-e]
  weft set tank slow-time=4s job-rate=16K # So that the drain is seen.
  start_writer
  remap "0 $sectors delay /dev/vda 0 0 /dev/vda 0 1000"
  stays_tolerant_until draining true
  status_has '"warnings":\["[^"]*slot 0 [^"]*is failing'
  [[ $(of_member 0 state) == active ]]
  event_time member-slow "$mapped"
  touch /tmp/enough # A job gives way to a writer, and would take minutes.
  weft set tank job-rate=0
  stays_tolerant_until state failed
  stop_writer
  is_drained
  scrubs_clean tank
  data_is_intact
}

offline_for_a_moment() {
  scsi_disks 1 dev_size_mb=40
  mounted_array raid5 /dev/sda /dev/vd[b-e]
  start_writer
  echo offline >/sys/block/sda/device/state
  eventually member_is 0 state absent
  writes_go_on
  echo running >/sys/block/sda/device/state
  eventually field_is tank state healthy
  writes_go_on
  stop_writer
  field_is tank spares_free 1
  event_time member-returned /dev/sda
  not grep -E 'member-fail|rebuild started' /tmp/events
  scrubs_clean tank
  data_is_intact
}

scrub_findings_stay() {
  local offset found
  map_disk
  mounted_array raid5 "$mapped" /dev/vd[b-e]
  offset=$(($(filefrag -e -b4096 /mnt/tree/noise | awk '$1 == "0:" {print $4 + 0}') * 4096))
  restart dd if=/dev/urandom of="$(located "$offset" member)" seek="$(located "$offset" offset)" \
    bs=4096 count=1 oflag=direct,seek_bytes
  weft scrub tank
  weft wait tank
  take_status
  [[ $(of_object last_scrub damaged_blocks) == 1 && $(of_object last_scrub repaired_blocks) == 1 ]]
  found=$(grep -o '"last_scrub":{[^}]*}' /tmp/status)

  weft fail tank 0
  weft wait tank
  take_status
  [[ $(of_object last_job kind) == rebuild ]]
  grep -F "$found" /tmp/status
  data_is_intact
  take_status
  grep -F "$found" /tmp/status
}

# Like postfix's, this sendmail gives up root, and reaches its queue only by a set-group-ID helper.
install_sendmail() {
  install -d -m 770 -g mail /var/queue
  install -m 660 -g mail /dev/null /var/queue/messages
  install -m 2755 -g mail /usr/bin/tee /usr/sbin/drop-mail
  rm -f /usr/sbin/sendmail
  cat >/usr/sbin/sendmail <<'SENDMAIL'
#!/bin/sh
exec setpriv --reuid=nobody --regid=nogroup --clear-groups drop-mail -a /var/queue/messages
SENDMAIL
  chmod +x /usr/sbin/sendmail
  not setpriv --no-new-privs sendmail </dev/null
}

unit_mails_and_stops_with_a_hung_member() {
  install_sendmail
  goes_on_without_hung_member mail=admin@example.org
  systemctl is-active weft@tank
  eventually grep '^Subject: .*tank.*member-absent, slot 0' /var/queue/messages
  grep -x 'To: admin@example.org' /var/queue/messages
  stop_writer

  returns systemctl stop weft@tank
  not mountpoint /mnt
  [[ $(systemctl show -P Result weft@tank) == success ]]
  returns systemctl start weft@tank
  mount "$device" /mnt
  still_hangs
  dm resume sick
  eventually field_is tank state healthy
  scrubs_clean tank
  data_is_intact
}

clear_away() {
  touch /tmp/enough
  dm resume sick
  umount --lazy /mnt
  weft stop tank --force
  dm remove --retry sick
  modprobe -r scsi_debug
  blank /dev/vd?
  rm -rf /etc/weft/* /run/weft/* /var/lib/weft/* /tmp/tree
} &>/dev/null

run() {
  [[ $1 =~ $pattern ]] || return 0
  check "$1" "$1"
  clear_away
}

modprobe -a dm-mod dm-delay dm-flakey
if [[ -d /run/systemd/system ]]; then
  run unit_mails_and_stops_with_a_hung_member
else
  run hung_member_comes_back
  run commands_return_while_a_member_hangs
  run unreadable_member
  run pulled_while_idle
  run slow_to_write
  run offline_for_a_moment
  run scrub_findings_stay
fi
