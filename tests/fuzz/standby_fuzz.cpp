// Any bytes are a list of standby disks, each with an id, or an error.
#include "lib/admin/standby_file.h"

extern "C" int LLVMFuzzerTestOneInput(const weft::u8* data, size_t size) {
  using namespace weft;
  const Result<StandbyList> list =
      parse_standby_list({reinterpret_cast<const char*>(data), size}, "tank.standby");
  if (!list) return 0;
  for (const StandbyReport& disk : list->disks)
    WEFT_CHECK(is_uuid(list->array_uuid) && is_uuid(disk.id));
  return 0;
}
