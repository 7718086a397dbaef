# shellcheck shell=bash
# md's works on modelled disks, in the guest. md_on_shelf.py calls them, and acts on what they print:
#
#   pace S           slow the disks' clock
#   mark             look at the disks' counters
#   busy SHARE       of the guest's processor, for the next figure
#   job NAME         a job's figure lies between the last two marks
#   rate NAME N      requests a real second
set -euo pipefail
export MDADM_NO_UDEV=1
disks=(/dev/vd*)
md=/sys/block/md0/md
modprobe raid456

pace() { echo "pace $1" && sleep 0.5; }

# The processor's idle ticks, and all of them.
ticks() { awk '$1 == "cpu" { for (i = 2; i <= 9; i++) all += $i; print $5 + $6, all }' /proc/stat; }
busy_since() { awk '{ print "busy", 1 - ($3 - $1) / ($4 - $2) }' <<<"$1 $(ticks)"; }

# RAID-6 on all disks but the first, with nothing that would slow it.
make_md() {
  pace 0
  [[ ! -e $md ]] || { echo frozen >$md/sync_action && mdadm -q --stop /dev/md0; }
  mdadm --zero-superblock "${disks[@]}" 2>/dev/null || true
  mdadm -q --create /dev/md0 --run --assume-clean --bitmap=none -l6 -n$((${#disks[@]} - 1)) "${disks[@]:1}"
  echo 4096 >$md/stripe_cache_size
  echo 9000000 | tee $md/sync_speed_max >$md/sync_speed_min
}

# requests NAME PATTERN SIZE DEPTH COUNT [FIO-OPTION...]
requests() {
  local before result
  before=$(ticks)
  result=$(fio --name=bench --filename=/dev/md0 --direct=1 --ioengine=libaio --rw="$2" --bs="$3" --iodepth="$4" \
    --io_size=$(($3 * $5)) --norandommap --randrepeat=0 --buffer_pattern=0x5a --end_fsync=1 --minimal "${@:6}")
  busy_since "$before"
  awk -F';' -v name="$1" -v size="$3" 'NF > 50 { print "rate", name, ($6 + $47) * 1024e3 / size / ($9 + $50) }' <<<"$result"
}

# watch_job NAME SECONDS
watch_job() {
  local before
  sleep $(($2 / 4)) && echo mark
  before=$(ticks)
  sleep "$2" && echo mark
  busy_since "$before"
  [[ $(<$md/sync_action) != idle ]]
  echo "job $1"
}

scrub() {
  echo check >$md/sync_action
  watch_job scrub "$1"
}

fail_member() { mdadm -q /dev/md0 --fail "${disks[3]}"; }
add_spare() { mdadm -q /dev/md0 --add "${disks[0]}"; }

rebuild() {
  fail_member
  add_spare
  watch_job rebuild "$1"
}

# rebuild_under_load LEAST-KIB/S SIZE DEPTH
rebuild_under_load() {
  local reads=(randread "$2" "$3" 100000000 --time_based --runtime=30 --ramp_time=10)
  echo "$1" >$md/sync_speed_min
  fail_member
  requests degraded-read "${reads[@]}"
  # fio takes seconds to start, in which the rebuild must not have the disks to itself.
  requests rebuilding-read "${reads[@]}" &
  until (($(awk '{ print $1 }' "/sys/block/${disks[1]##*/}/inflight") > 0)); do
    kill -0 $!
    sleep 0.2
  done
  add_spare
  watch_job rebuild-under-load 28
  wait $!
}
