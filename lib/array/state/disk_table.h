// The disk that each member was last seen on. Every member's label lists them all, so equal tables
// share their memory: 255 labels would otherwise hold 65,000 identities during assembly.
#pragma once

#include <functional>
#include <map>
#include <memory>

#include "lib/array/state/shape.h"
#include "lib/base/codec.h"
#include "lib/io/disk_identity.h"

namespace weft {

class DiskTable {
 public:
  // Empty if nothing is known. Valid until the next change.
  [[nodiscard]] const DiskIdentity& at(MemberId id) const;
  void set(MemberId id, const DiskIdentity& disk);

  // Leaves out the disks of former members.
  void encode(Encoder& out, const std::function<bool(MemberId)>& is_member) const;
  // Bad input leaves `in` not ok.
  static DiskTable decode(Decoder& in);

 private:
  using Disks = std::map<MemberId, DiskIdentity>;
  static Result<std::shared_ptr<const Disks>> parse(Decoder& in);

  std::shared_ptr<const Disks> disks_;  // Null if empty.
};

}  // namespace weft
