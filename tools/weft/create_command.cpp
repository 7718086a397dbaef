// weft create. Every refusal comes before the first write.
#include <algorithm>
#include <numeric>

#include "lib/admin/config_file.h"
#include "lib/admin/finder.h"
#include "lib/admin/timeouts.h"
#include "lib/base/text.h"
#include "lib/runtime/ring.h"
#include "lib/store/label.h"
#include "lib/system/words.h"
#include "tools/weft/commands.h"
#include "tools/weft/console.h"
#include "tools/weft/host_domains.h"
#include "tools/weft/json_output.h"
#include "tools/weft/model_command.h"
#include "tools/weft/new_members.h"

namespace weft {
namespace {

// The name is free again once its members are gone.
Task<Status> check_name_free(const Instance& instance) {
  const Result<std::string> member = co_await remaining_member(instance);
  if (!member) co_return member.error();
  if (member->empty()) co_return Status();
  co_return fail(Errc::kRefused,
                 "array {0} exists already, on {1} and others; choose another name, or remove it "
                 "first: weft destroy {0}",
                 instance.name(), *member);
}

// Two URIs can lead to one export in ways that only a write reveals.
Task<Result<std::string>> verify_labels(const NewMembers& members) {
  Report array;  // Holding it saves decoding the geometry of each label.
  for (u32 slot = 0; slot < members.disks().size(); ++slot) {
    const Result<Examination> label = co_await examine(members.disks()[slot]);
    if (label && label->slot == Slot(slot)) {
      array = label->array;
      continue;
    }
    for (const DiskPtr& disk : members.disks()) (void)co_await wipe_labels(disk);
    co_return fail(Errc::kInvalid,
                   "{} did not keep its label; it is faulty, or the same storage named twice",
                   members.paths()[slot]);
  }
  co_return array.uuid;
}

Task<Status> write_array(const Instance& instance, const Geometry& geometry, u32 format,
                         NewMembers& members) {
  StagedFile config(instance.config_file());
  if (const Status staged = stage_config(config, instance.config_file(), {}); !staged) {
    Error error = staged.error();
    if (error.code != Errc::kInvalid)
      error.message += "; set WEFT_CONFIG_DIR to a folder of your own";
    co_return error;
  }
  WEFT_CO_TRY(co_await members.make_files());
  WEFT_CO_TRY(co_await create_array_in_format(instance.name(), geometry, members.disks(), format));
  const Result<std::string> uuid = co_await verify_labels(members);
  if (!uuid) co_return uuid.error();
  members.keep();
  unlink(instance.history_file().c_str());
  unlink(instance.last_use_file().c_str());
  unlink(instance.standby_file().c_str());
  unlink(instance.memory_file().c_str());
  WEFT_CO_TRY(
      stage_config(config, instance.config_file(), edits_to_remember(*uuid, members.paths())));
  co_return config.commit();
}

// What the members were taken for, and why.
std::string describe_media(bool rotating, bool named, size_t rotating_members, size_t members) {
  const char* kind = rotating ? "hard disks" : "flash, or others that do not seek";
  if (named) return fmt::format("{}, as --media says", kind);
  return fmt::format("{}: {} of {} members say that they rotate; if that is wrong, use --media {}",
                     kind, rotating_members, members, media_name(!rotating));
}

std::string creation_text(const Creation& creation, u64 raw, const std::string& media) {
  const Geometry& geometry = creation.geometry;
  const u32 tolerance = geometry.code->tolerance();
  std::vector<TableRow> rows{
      {"geometry", describe_geometry(geometry)},
      {"media", media},
      {"capacity",
       fmt::format("{} of the members' {}", format_size(creation.size), format_size(raw))},
      {"tolerance", describe_tolerance(tolerance, "member") + " can be lost"}};
  if (tolerance > 0) {
    rows.push_back({"rebuild", fmt::format("{:.2f} times the speed of copying one member",
                                           creation.rebuild_speedup)});
  }
  return fmt::format("{} {}:\n{}", creation.dry_run ? "Would create" : "Created", creation.name,
                     table(rows));
}

Task<Status> create(const Instance& instance, const Arguments& arguments) {
  if (instance.holder()) {
    co_return fail(Errc::kBusy, "array {0} is running; choose another name, or: weft stop {0}",
                   instance.name());
  }
  NewMembers members(arguments.members, arguments.member_size, least_member_timeout());
  WEFT_CO_TRY(co_await members.check(std::vector<std::string>(), arguments.force));
  if (!arguments.force) WEFT_CO_TRY(co_await check_name_free(instance));
  Result<GeometryRequest> request = parse_geometry(arguments.geometry, members.paths());
  if (!request) co_return request.error();
  const auto rotates = [](const DiskPtr& disk) { return disk != nullptr && disk->rotating(); };
  const auto claims = static_cast<size_t>(std::ranges::count_if(members.disks(), rotates));
  const bool rotating = request->rotating.value_or(2 * claims > members.paths().size());
  const std::string media =
      describe_media(rotating, request->rotating.has_value(), claims, members.paths().size());
  request->rotating = rotating;
  const auto [smallest, largest] = std::ranges::minmax(members.sizes());
  const Result<Geometry> geometry = choose_for_hosts(*request, members.paths(), smallest);
  if (!geometry) co_return geometry.error();
  Result<u32> format = kFormatVersion;
  if (!arguments.format.empty()) format = parse_count("--format", arguments.format);
  if (!format) co_return format.error();
  const Result<u64> size = array_size(*geometry, smallest, *format);
  if (!size) co_return size.error();
  Result<std::string> model = std::string();
  if (arguments.dry_run || arguments.json)
    model = describe_model(*geometry, smallest, arguments.json, rotating, *format);
  if (!model) co_return model.error();
  if (largest > smallest + smallest / 20) {
    warn(fmt::format("members differ in size, and only {} of each is used", format_size(smallest)));
  }

  if (!arguments.dry_run) WEFT_CO_TRY(co_await write_array(instance, *geometry, *format, members));

  const Creation creation{
      instance.name(),  *geometry, members.paths(), *size, rebuild_speedup(*geometry, rotating),
      arguments.dry_run};
  const u64 raw = std::accumulate(members.sizes().begin(), members.sizes().end(), u64{0});
  const std::string next =
      arguments.dry_run ? "\n" + *model : "Next: weft start " + instance.name() + "\n";
  print(arguments.json ? creation_json(creation, *model)
                       : creation_text(creation, raw, media) + next);
  co_return Status();
}

}  // namespace

Status create_command(const Instance& instance, const Arguments& arguments) {
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  WEFT_TRY(ring);
  return (*ring)->run(create(instance, arguments));
}

}  // namespace weft
