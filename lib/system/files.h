// Paths and small files. Everything here may block.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "lib/base/result.h"
#include "lib/runtime/fd.h"

namespace weft {

bool exists(const std::string& path);
std::string folder_of(const std::string& path);
std::string last_part(const std::string& path);
// Empty if it is no link.
std::string link_target(const std::string& path);
std::vector<std::string> paths_matching(const std::string& pattern);
// Leaves a URI alone. Links are kept, since /dev/disk/by-id outlasts what it points to.
std::string absolute_member(const std::string& member);

// Says what to do about an error that ends in the system's words for a wrong path or a lack of
// privilege. The programs pass whatever ends them through it.
Error with_remedy(Error error);

// Empty if there is no such file. Refuses one of more than 4 MiB.
Result<std::string> read_small_file(const std::string& path);
Status write_all(int fd, std::string_view bytes, std::string_view what);
Status make_folder(const std::string& path, mode_t mode);

// New contents for a file, which take its place durably and all at once, or not at all.
class StagedFile {
 public:
  explicit StagedFile(const std::string& path);
  StagedFile(const StagedFile&) = delete;
  StagedFile& operator=(const StagedFile&) = delete;
  ~StagedFile();

  // Keeps out other StagedFiles of the same folder, so that read, change and write are one step.
  Status lock();
  Status write(std::string_view contents);
  Status commit();

 private:
  std::string path_;
  std::string staged_;  // Empty while there is none.
  Fd folder_;
};

}  // namespace weft
