#include "lib/io/open_disk.h"

#include "lib/io/file_disk.h"
#include "lib/io/remote_disk.h"

namespace weft {

Task<Result<DiskPtr>> open_disk(std::string member, DiskOptions options) {
  if (is_uri(member)) return open_remote_disk(std::move(member), std::move(options));
  return open_file_disk(std::move(member), std::move(options));
}

}  // namespace weft
