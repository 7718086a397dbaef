#include "lib/io/open_disk.h"

#include "lib/io/file_disk.h"

namespace weft {

Task<Result<DiskPtr>> open_disk(std::string member, DiskOptions options) {
  co_return co_await open_file_disk(std::move(member), std::move(options));
}

}  // namespace weft
