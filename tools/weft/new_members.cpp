#include "tools/weft/new_members.h"

#include <fcntl.h>

#include "lib/admin/signature.h"
#include "lib/admin/takeover.h"
#include "lib/base/text.h"
#include "lib/io/backing_range.h"
#include "lib/io/open_disk.h"
#include "lib/store/areas.h"
#include "lib/store/heartbeat.h"
#include "lib/system/files.h"
#include "tools/weft/array_view.h"

namespace weft {
namespace {

Status check_size(const std::string& path, u64 size) {
  if (size >= kMinMemberSize) return {};
  return fail(Errc::kRefused, "{} is too small, at {}; a member needs at least {}", path,
              format_size(size), format_size(kMinMemberSize));
}

Status check_not_present(const std::string& path, const std::vector<std::string>& present) {
  const Result<BackingRange> range = backing_range_of(path);
  WEFT_TRY(range);
  for (const std::string& member : present) {
    const Result<BackingRange> other = backing_range_of(member);
    if (!other || !other->overlaps(*range)) continue;
    return fail(Errc::kBusy, "{} is in use as a member of this array; name another", path);
  }
  return {};
}

// A second path to a disk opens although the first is held. Its label gives it away.
Task<Status> check_not_serving(DiskPtr disk) {
  const Result<Examination> label = co_await examine_any_label(disk);
  if (!label) co_return Status();
  const Result<std::optional<MemberReport>> member = running_member(*label);
  if (!member) co_return member.error();
  if (!*member) co_return Status();
  co_return fail(Errc::kBusy,
                 "{} shows the present label of slot {} ({}) of array {}, which is running, so it "
                 "may be another path to that disk; name another, or if it is only a copy, restart "
                 "that array first",
                 disk->path(), (*member)->slot.value, (*member)->path, label->array.name);
}

// The file must outlast a power cut, as the labels that are about to name it will.
Status make_sparse_file(const Fd& file, const std::string& path, u64 size) {
  if (ftruncate(file.get(), static_cast<off_t>(size)) != 0) {
    const Error error =
        errno_error(errno, fmt::format("cannot make {} of {}", path, format_size(size)));
    return Error{error.code, error.message + "; choose a smaller --member-size"};
  }
  const Fd folder(open(folder_of(path).c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (fsync(file.get()) != 0 || (folder && fsync(folder.get()) != 0)) {
    return errno_error(errno, "cannot make " + path);
  }
  return {};
}

}  // namespace

NewMembers::NewMembers(std::vector<std::string> paths, std::optional<u64> size)
    : paths_(std::move(paths)), size_(size), sizes_(paths_.size()), disks_(paths_.size()) {}

NewMembers::~NewMembers() {
  for (const std::string& path : made_) unlink(path.c_str());
}

Task<Status> NewMembers::check(std::vector<std::string> present, bool force) {
  for (const std::string& path : paths_) {
    if (!is_uri(path) && !exists(path)) WEFT_CO_TRY(check_missing(path));
    WEFT_CO_TRY(check_not_present(path, present));
  }
  WEFT_CO_TRY(check_distinct(paths_));
  for (size_t i = 0; i < paths_.size(); ++i) WEFT_CO_TRY(co_await check_one(i, force));
  Heartbeat heartbeat;
  co_return co_await heartbeat.check(disks_);
}

Status NewMembers::check_missing(const std::string& path) const {
  const std::string folder = folder_of(path);
  if (access(folder.c_str(), X_OK) != 0) {
    const Error error = errno_error(errno, "cannot use the folder of " + path);
    return Error{error.code, error.message + "; check the path"};
  }
  // A mistyped device must not become a file in memory.
  if (path.starts_with("/dev/") && !path.starts_with("/dev/shm/")) {
    return fail(Errc::kNotFound, "there is no device {}; lsblk lists those that exist", path);
  }
  if (!size_) {
    return fail(Errc::kNotFound,
                "{} does not exist; check the path, or make it a file with --member-size SIZE",
                path);
  }
  return {};
}

Task<Status> NewMembers::check_one(size_t index, bool force) {
  const std::string& path = paths_[index];
  if (!is_uri(path) && !exists(path)) {
    sizes_[index] = round_down(size_.value_or(0), kBlockSize);
    co_return check_size(path, sizes_[index]);
  }
  // Whether or not another machine can reach it, a heartbeat on it means that it is in use.
  const DiskOptions options{.lock_wait = std::chrono::milliseconds(500), .shared = true};
  Result<DiskPtr> disk = co_await open_disk(path, options);
  if (!disk) co_return disk.error();
  disks_[index] = force ? cleared_at_first_write(*disk) : *disk;
  sizes_[index] = (*disk)->size();
  WEFT_CO_TRY(check_size(path, sizes_[index]));
  WEFT_CO_TRY(co_await check_not_serving(*disk));
  if (force) co_return Status();
  const Result<std::string> signature = co_await find_signature(*disk);
  if (!signature) co_return signature.error();
  if (signature->empty()) co_return Status();
  co_return fail(Errc::kRefused, "{} holds {}; to overwrite it, add --force", path, *signature);
}

Task<Status> NewMembers::make_files() {
  for (size_t i = 0; i < paths_.size(); ++i) {
    if (disks_[i]) continue;
    const Fd file(open(paths_[i].c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
    if (!file) co_return errno_error(errno, "cannot make " + paths_[i]);
    made_.push_back(paths_[i]);
    WEFT_CO_TRY(make_sparse_file(file, paths_[i], sizes_[i]));
    const DiskOptions options;
    Result<DiskPtr> disk = co_await open_disk(paths_[i], options);
    if (!disk) co_return disk.error();
    disks_[i] = std::move(*disk);
  }
  co_return Status();
}

}  // namespace weft
