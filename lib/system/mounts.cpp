#include "lib/system/mounts.h"

#include <libmount.h>

#include <memory>

#include "lib/base/check.h"

namespace weft {

std::vector<Mount> read_mounts(const std::string& table) {
  const std::unique_ptr<libmnt_table, void (*)(libmnt_table*)> parsed(
      mnt_new_table_from_file(table.c_str()), mnt_unref_table);
  if (!parsed) return {};
  const std::unique_ptr<libmnt_iter, void (*)(libmnt_iter*)> cursor(mnt_new_iter(MNT_ITER_FORWARD),
                                                                    mnt_free_iter);
  WEFT_CHECK(cursor != nullptr);
  const auto text = [](const char* field) { return field != nullptr ? field : ""; };
  std::vector<Mount> mounts;
  libmnt_fs* entry = nullptr;
  while (mnt_table_next_fs(parsed.get(), cursor.get(), &entry) == 0) {
    const char* target = mnt_fs_get_target(entry);
    if (target == nullptr) continue;
    mounts.push_back({mnt_fs_get_devno(entry), target, text(mnt_fs_get_root(entry)),
                      text(mnt_fs_get_fstype(entry)), text(mnt_fs_get_fs_options(entry))});
  }
  return mounts;
}

}  // namespace weft
