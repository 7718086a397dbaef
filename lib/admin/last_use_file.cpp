#include "lib/admin/last_use_file.h"

#include "lib/base/codec.h"
#include "lib/system/files.h"

namespace weft {
namespace {

constexpr u64 kLastUseVersion = 1;

}  // namespace

LastUse load_last_use(const std::string& path) {
  const Result<std::string> bytes = read_small_file(path);
  if (!bytes) return {};
  Decoder in(ConstBytes(reinterpret_cast<const u8*>(bytes->data()), bytes->size()));
  in.require(in.number() == kLastUseVersion);
  LastUse use;
  use.uuid = in.text();
  use.activation = in.number();
  use.activated_after = in.number();
  for (size_t left = in.count(); left > 0 && in.ok(); --left) {
    UsedDisk& disk = use.disks.emplace_back();
    disk.member_uuid = in.text();
    disk.path = in.text();
    disk.hardware_id = in.text();
  }
  return in.done() ? use : LastUse();
}

Status save_last_use(const std::string& path, const LastUse& use) {
  Encoder out;
  out.number(kLastUseVersion);
  out.text(use.uuid);
  out.number(use.activation);
  out.number(use.activated_after);
  out.number(use.disks.size());
  for (const UsedDisk& disk : use.disks) {
    out.text(disk.member_uuid);
    out.text(disk.path);
    out.text(disk.hardware_id);
  }
  StagedFile staged(path);
  WEFT_TRY(staged.lock());
  WEFT_TRY(staged.write({reinterpret_cast<const char*>(out.bytes().data()), out.bytes().size()}));
  return staged.commit();
}

}  // namespace weft
