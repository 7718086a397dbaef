# shellcheck shell=bash
# The benchmark's parts that need a real kernel. It prints NAME|UNIT|WEFT|PEER NAME|PEER.
set -euo pipefail
build=$1
export PATH=$build/tools:$build/tools/bench:$build/daemon:$PATH MDADM_NO_UDEV=1
disks=(/dev/vd?)
socket=/run/weft/bench.nbd

run_fio() { fio --name=bench --norandommap --end_fsync=1 --minimal "$@" | grep ';'; }
nbd_fio() { run_fio --ioengine=nbd --uri="nbd+unix:///?socket=$socket" "$@"; }
device_fio() { run_fio --ioengine=libaio --direct=1 --filename="$1" "${@:2}"; }
iops() { awk -F';' '{ print $8 + $49 }'; }
make_md() {
  modprobe raid456
  mdadm --zero-superblock "${disks[@]}" 2>/dev/null || true
  mdadm -q --create /dev/md0 --run --assume-clean --chunk=64 "$@" 2>/dev/null
}
start_weft() {
  weft create bench --force "$@" >/dev/null
  weft start bench --set auto-rebuild=off --set threads=1 >/dev/null
}
end_weft() {
  weft stop bench >/dev/null
  rm -rf /etc/weft
}

# Prints the members' reads a request, and their bytes written for each of the client's.
cost() {
  local count=$1 size=$2 before
  totals() { awk '$3 ~ /^vd/ { reads += $4; bytes += $10 * 512 } END { printf "%d %.0f", reads, bytes }' /proc/diskstats; }
  before=$(totals)
  "${@:3}" --bs="$size" --number_ios="$count" >/dev/null
  sleep 5 # Both save their metadata once they are idle.
  awk -v count="$count" -v size="$size" '{ print ($3 - $1) / count, ($4 - $2) / count / size }' <<<"$before $(totals)"
}
costs() {
  cost 200 1048576 "$@" --rw=write --iodepth=4
  cost 200 1048576 "$@" --rw=write --iodepth=4
  cost 4000 4096 "$@" --rw=randwrite --iodepth=32 --size=200M --randrepeat=0
  cost 2000 4096 "$@" --rw=randread --iodepth=1 --size=200M --randrepeat=0
}
stage_traffic() {
  local md weft
  make_md -l6 -n8 --write-journal "${disks[8]}" "${disks[@]:0:8}"
  mapfile -t md < <(costs device_fio /dev/md0)
  mdadm -q --stop /dev/md0
  start_weft --code raid6 --width 8 --spares 0 --strip 64K "${disks[@]:0:8}"
  weft set bench cache-size=32M >/dev/null
  mapfile -t weft < <(costs nbd_fio)
  end_weft
  echo "bytes written, first fill|a byte|${weft[0]#* }|md, journal|${md[0]#* }"
  echo "bytes written, overwrite|a byte|${weft[1]#* }|md, journal|${md[1]#* }"
  echo "bytes written, 4K random|a byte|${weft[2]#* }|md, journal|${md[2]#* }"
  echo "member reads, 4K random write|each|${weft[2]% *}|md, journal|${md[2]% *}"
  echo "member reads, 4K random read|each|${weft[3]% *}|md, journal|${md[3]% *}"
}

stage_kernel() {
  local job kind device
  local -A seen
  start_weft "${disks[@]}"
  nbd_fio --rw=write --bs=1M --iodepth=4 >/dev/null
  for job in 'randread 4K 32' 'randwrite 4K 32' 'read 1M 8'; do
    read -r pattern size depth <<<"$job"
    for kind in ublk nbd; do
      device=$(weft attach bench "--$kind")
      seen[$kind]=$(device_fio "$device" --rw="$pattern" --bs="$size" --iodepth="$depth" --runtime=4 --time_based | iops)
      weft detach bench >/dev/null
    done
    echo "$size $pattern on ublk|IOPS|${seen[ublk]}|nbd|${seen[nbd]}"
  done
  end_weft
}

"stage_$2"
