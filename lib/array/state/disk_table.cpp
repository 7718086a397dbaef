#include "lib/array/state/disk_table.h"

#include <algorithm>

#include "lib/base/interner.h"

namespace weft {

const DiskIdentity& DiskTable::at(MemberId id) const {
  static const DiskIdentity kUnknown;
  return disks_ && disks_->contains(id) ? disks_->at(id) : kUnknown;
}

void DiskTable::set(MemberId id, const DiskIdentity& disk) {
  if (at(id) == disk) return;
  Disks changed = disks_ ? *disks_ : Disks();
  changed[id] = disk;
  disks_ = std::make_shared<const Disks>(std::move(changed));
}

void DiskTable::encode(Encoder& out, const std::function<bool(MemberId)>& is_member) const {
  Disks kept = disks_ ? *disks_ : Disks();
  std::erase_if(kept, [&](const auto& entry) { return !is_member(entry.first); });
  out.number(kept.size());
  for (const auto& [id, disk] : kept) {
    out.number(id.value);
    for (const auto* text : {&disk.model, &disk.serial, &disk.by_id, &disk.hardware_id})
      out.text(*text);
  }
}

Result<std::shared_ptr<const DiskTable::Disks>> DiskTable::parse(Decoder& in) {
  Disks disks;
  for (u64 left = in.number(kMaxMemberIds); left > 0; --left) {
    DiskIdentity& disk = disks[MemberId(in.small(kMaxMemberIds - 1))];
    for (auto* text : {&disk.model, &disk.serial, &disk.by_id, &disk.hardware_id})
      *text = in.text();
  }
  return std::make_shared<const Disks>(std::move(disks));
}

DiskTable DiskTable::decode(Decoder& in) {
  static Interner<Disks> tables;
  DiskTable table;
  table.disks_ = *tables.decode(in, parse);
  return table;
}

}  // namespace weft
