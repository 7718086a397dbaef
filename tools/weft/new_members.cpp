#include "tools/weft/new_members.h"

#include <fcntl.h>

#include <algorithm>

#include "lib/admin/path_lookup.h"
#include "lib/admin/signature.h"
#include "lib/admin/standby_file.h"
#include "lib/admin/standby_mark.h"
#include "lib/admin/takeover.h"
#include "lib/admin/timeouts.h"
#include "lib/base/text.h"
#include "lib/io/backing_range.h"
#include "lib/io/open_disk.h"
#include "lib/store/areas.h"
#include "lib/store/heartbeat.h"
#include "lib/system/files.h"
#include "lib/system/words.h"
#include "tools/weft/array_view.h"

namespace weft {
namespace {

constexpr size_t kMostCheckedAtOnce = 16;  // Each may take 10 MiB.

Status check_missing(const std::string& path, bool sized) {
  const std::string folder = folder_of(path);
  if (access(folder.c_str(), X_OK) != 0) {
    const Error error = errno_error(errno, "cannot use the folder of " + path);
    return Error{error.code, error.message + "; check the path"};
  }
  // A mistyped device must not become a file in memory.
  if (path.starts_with("/dev/") && !path.starts_with("/dev/shm/")) {
    return fail(Errc::kNotFound, "there is no device {}; lsblk lists those that exist", path);
  }
  if (!sized) {
    return fail(Errc::kNotFound,
                "{} does not exist; check the path, or make it a file with --member-size SIZE",
                path);
  }
  return {};
}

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

// By its mark, so also by a second path, and while its array is stopped.
Task<Status> check_not_standby(DiskPtr disk) {
  const Result<StandbyMark> mark = co_await read_standby_mark(disk);
  const std::optional<std::string> array = mark ? array_with_standby(mark->id) : std::nullopt;
  if (!array) co_return Status();
  co_return fail(Errc::kBusy,
                 "{0} is in use as a standby disk of array {1}; name another, or free it first: "
                 "weft spare {1} --remove {2}",
                 disk->path(), *array, mark->id);
}

Task<Error> explain_refusal(std::string path, Error error, Duration timeout) {
  if (error.code != Errc::kBusy) co_return error;
  const Result<DiskPtr> disk = co_await open_disk(path, peek_options(timeout));
  if (!disk) co_return error;
  const Status unused = co_await check_not_standby(*disk);
  co_return unused ? error : unused.error();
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

NewMembers::NewMembers(std::vector<std::string> paths, std::optional<u64> size, Duration timeout)
    : paths_(std::move(paths)),
      size_(size),
      timeout_(timeout),
      sizes_(paths_.size()),
      disks_(paths_.size()) {}

NewMembers::~NewMembers() {
  for (const std::string& path : made_) unlink(path.c_str());
}

Task<Status> NewMembers::check(std::vector<std::string> present, bool force) {
  const Result<std::vector<bool>> missing = co_await check_paths(std::move(present));
  if (!missing) co_return missing.error();
  std::vector<Status> verdicts(paths_.size());
  Group checks;
  for (size_t i = 0; i < paths_.size(); ++i) {
    co_await checks.join(kMostCheckedAtOnce - 1);
    if (std::ranges::all_of(verdicts, &Status::ok))
      checks.spawn(check_into(verdicts[i], i, (*missing)[i], force));
  }
  co_await checks.join();
  for (const Status& verdict : verdicts) WEFT_CO_TRY(verdict);
  Heartbeat heartbeat;
  co_return co_await heartbeat.check(disks_);
}

// Gives, for each, whether it is a file that is still to be made.
Task<Result<std::vector<bool>>> NewMembers::check_paths(std::vector<std::string> present) const {
  // A member on a file system that hangs is the one to be replaced, and must not prevent that.
  PathLookup lookup;
  const std::map<std::string, PathTarget> answering = co_await lookup.look_up(present);
  std::erase_if(present, [&](const std::string& path) { return !answering.contains(path); });
  const std::function<Result<std::vector<bool>>()> work =
      [paths = paths_, present, sized = size_.has_value()]() -> Result<std::vector<bool>> {
    std::vector<bool> missing;
    for (const std::string& path : paths) {
      missing.push_back(!is_uri(path) && !exists(path));
      if (missing.back()) WEFT_TRY(check_missing(path, sized));
      WEFT_TRY(check_not_present(path, present));
    }
    WEFT_TRY(check_distinct(paths));
    return missing;
  };
  const std::optional<Result<std::vector<bool>>> missing = co_await run_within(timeout_, work);
  if (!missing) co_return no_answer(join(paths_, " or "), timeout_);
  co_return *missing;
}

Task<> NewMembers::check_into(Status& verdict, size_t index, bool missing, bool force) {
  if (missing) {
    sizes_[index] = round_down(size_.value_or(0), kBlockSize);
    verdict = check_size(paths_[index], sizes_[index]);
  } else {
    verdict = co_await check_one(index, force);
  }
}

Task<Status> NewMembers::check_one(size_t index, bool force) {
  const std::string& path = paths_[index];
  // Whether or not another machine can reach it, a heartbeat on it means that it is in use.
  DiskOptions options = claim_options(timeout_);
  options.lock_wait = std::chrono::milliseconds(500);
  Result<DiskPtr> disk = co_await open_disk(path, options);
  if (!disk) co_return co_await explain_refusal(path, disk.error(), timeout_);
  disks_[index] = force ? cleared_at_first_write(*disk) : *disk;
  sizes_[index] = (*disk)->size();
  WEFT_CO_TRY(check_size(path, sizes_[index]));
  WEFT_CO_TRY(co_await check_not_serving(*disk));
  WEFT_CO_TRY(co_await check_not_standby(*disk));
  if (force) co_return Status();
  const Result<std::string> signature = co_await find_signature(*disk, timeout_);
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
    const DiskOptions options = claim_options(timeout_);
    Result<DiskPtr> disk = co_await open_disk(paths_[i], options);
    if (!disk) co_return disk.error();
    disks_[i] = std::move(*disk);
  }
  co_return Status();
}

}  // namespace weft
