#include "lib/admin/standby_search.h"

#include <algorithm>

#include "lib/admin/finder.h"
#include "lib/admin/signature.h"
#include "lib/admin/standby_mark.h"
#include "lib/runtime/ring.h"

namespace weft {
namespace {

Task<> peek_at_standby(Result<FoundStandby>& result, std::string path, const StandbyReport& standby,
                       const std::string& array_uuid, const DiskOptions& options) {
  const Result<DiskPtr> disk = co_await open_disk(path, options);
  if (!disk) {
    result = disk.error();
    co_return;
  }
  const Result<std::string> member = co_await verify_standby(*disk, standby, array_uuid);
  result = member ? Result(FoundStandby{path, *member}) : member.error();
}

// The first of `paths` at which it is, or else the first error.
Task<Result<FoundStandby>> standby_among(std::vector<std::string> paths,
                                         const StandbyReport& standby,
                                         const std::string& array_uuid,
                                         const DiskOptions& options) {
  std::vector<Result<FoundStandby>> results(paths.size(), Error{});
  Group peeks;
  for (size_t i = 0; i < paths.size(); ++i)
    peeks.spawn(peek_at_standby(results[i], paths[i], standby, array_uuid, options));
  co_await peeks.join();
  const auto found = std::ranges::find_if(results, &Result<FoundStandby>::ok);
  co_return found == results.end() ? results.at(0) : *found;
}

}  // namespace

Task<Result<std::string>> verify_standby(DiskPtr disk, StandbyReport standby,
                                         std::string array_uuid) {
  const Error other =
      fail(Errc::kRefused, "{} is another disk now, or has been written to", disk->path());
  const std::string hardware = disk->identity().hardware_id;
  const std::string& known = standby.disk.hardware_id;
  if (!hardware.empty() && !known.empty() && hardware != known) co_return other;
  const Result<StandbyMark> last = co_await read_standby_mark(disk, MarkCopy::kLast);
  if (!last && last.error().code != Errc::kNotFound) co_return last.error();
  if (!last || last->id != standby.id) co_return other;

  const Result<Examination> label = co_await examine_any_label(disk);
  if (label) {
    if (label->array.uuid != array_uuid) co_return other;
    const Status own = co_await check_not_reused(disk, *label);
    if (!own) co_return own.error().code == Errc::kRefused ? other : own.error();
    co_return label->member_uuid;
  }
  if (label.error().code == Errc::kUnsupported) co_return other;
  const Result<StandbyMark> first = co_await read_standby_mark(disk, MarkCopy::kFirst);
  if (!first && first.error().code != Errc::kNotFound) co_return first.error();
  if (!first || first->id != standby.id) co_return other;
  const Result<std::string> signature = co_await find_signature_at_ends(disk);
  if (!signature || signature->empty()) co_return signature;
  co_return fail(Errc::kRefused, "{} holds {} now", disk->path(), *signature);
}

Task<Result<FoundStandby>> find_standby(StandbyReport standby, std::string array_uuid,
                                        DiskOptions options, bool scan) {
  options.read_only = true;
  options.exclusive = false;
  std::vector<std::string> paths{standby.path};
  if (!standby.disk.by_id.empty()) paths.push_back(standby.disk.by_id);
  const Result<FoundStandby> near = co_await standby_among(paths, standby, array_uuid, options);
  if (near || !scan || !worth_scanning(paths)) co_return near;

  const std::function<void()> list = [&] { paths = devices_to_scan(); };
  co_await Ring::current().run_blocking(list);
  std::erase(paths, standby.path);
  if (paths.empty()) co_return near;
  const Result<FoundStandby> far = co_await standby_among(paths, standby, array_uuid, options);
  co_return far ? far : near;
}

Task<Status> wipe_standby(DiskPtr disk, StandbyReport standby, std::string array_uuid) {
  const Result<std::string> member = co_await verify_standby(disk, standby, array_uuid);
  if (!member) co_return member.error();
  if (!member->empty()) WEFT_CO_TRY(co_await wipe_labels(disk));
  co_return co_await erase_standby_mark(disk);
}

}  // namespace weft
