// Members that are about to be overwritten, and the checks that come first.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "lib/io/disk.h"

namespace weft {

// It needs this thread's Ring. Files that it made are removed at the end, unless they are kept.
class NewMembers {
 public:
  // With `size`, a path that does not exist becomes a sparse file of that size. No disk is waited
  // for beyond `timeout`.
  NewMembers(std::vector<std::string> paths, std::optional<u64> size, Duration timeout);
  NewMembers(const NewMembers&) = delete;
  NewMembers& operator=(const NewMembers&) = delete;
  ~NewMembers();

  // Writes nothing. Refuses a member that is named twice, is among `present`, is in use or is too
  // small; and unless `force`, one that holds something. It keeps the others claimed.
  Task<Status> check(std::vector<std::string> present, bool force);
  // Makes the files that are missing, and claims them.
  Task<Status> make_files();
  // Lets go of them, for the daemon to claim.
  void release() { disks_.clear(); }
  void keep() { made_.clear(); }

  [[nodiscard]] const std::vector<std::string>& paths() const { return paths_; }
  [[nodiscard]] const std::vector<u64>& sizes() const { return sizes_; }
  [[nodiscard]] const std::vector<DiskPtr>& disks() const { return disks_; }

 private:
  Task<Result<std::vector<bool>>> check_paths(std::vector<std::string> present) const;
  Task<> check_into(Status& verdict, size_t index, bool missing, bool force);
  Task<Status> check_one(size_t index, bool force);

  std::vector<std::string> paths_;
  std::optional<u64> size_;
  Duration timeout_;
  std::vector<u64> sizes_;
  std::vector<DiskPtr> disks_;  // Null for a file that is still to be made.
  std::vector<std::string> made_;
};

}  // namespace weft
