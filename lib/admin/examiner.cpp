#include "lib/admin/examiner.h"

#include "lib/admin/timeouts.h"
#include "lib/io/open_disk.h"
#include "lib/runtime/sync.h"

namespace weft {
namespace {

constexpr size_t kMostExaminedAtOnce = 256;  // Each takes a descriptor.

Task<> examine_into(Result<Examined>& result, std::string member, Duration timeout,
                    bool list_members) {
  result = co_await examine_member(std::move(member), timeout);
  if (result && !list_members) result->label.array.members = std::vector<MemberReport>();
}

}  // namespace

Task<Result<Examined>> examine_member(std::string member, Duration timeout,
                                      std::stop_token give_up) {
  const Result<DiskPtr> disk = co_await open_disk(member, peek_options(timeout, give_up));
  if (!disk) co_return disk.error();
  Result<Examination> label = co_await examine(*disk);
  if (!label) co_return label.error();
  Examined examined{std::move(member), std::move(*label), (*disk)->identity()};
  co_return examined;
}

Task<std::vector<Result<Examined>>> examine_members(std::vector<std::string> members,
                                                    Duration timeout, bool list_members) {
  std::vector<Result<Examined>> results(members.size(), Error{});
  Group reads;
  for (size_t i = 0; i < members.size(); ++i) {
    co_await reads.join(kMostExaminedAtOnce - 1);
    reads.spawn(examine_into(results[i], members[i], timeout, list_members));
  }
  co_await reads.join();
  co_return results;
}

}  // namespace weft
