// weft migrate. The new geometry is searched for here, so that the daemon only has to check it.
#include <algorithm>

#include "lib/admin/client.h"
#include "lib/base/text.h"
#include "lib/runtime/ring.h"
#include "lib/system/words.h"
#include "tools/weft/commands.h"
#include "tools/weft/console.h"
#include "tools/weft/host_domains.h"
#include "tools/weft/json_output.h"
#include "tools/weft/member_lookup.h"
#include "tools/weft/new_members.h"

namespace weft {
namespace {

constexpr double kAssumedMemberRate = 100 * kMiB;  // A hard disk that both reads and writes.

// The array to be: the members that stay, in their order, and then the added ones.
struct NextMembers {
  std::vector<MemberReport> kept;
  std::vector<Slot> dropped;
  std::vector<std::string> paths;
  u64 member_size = ~u64{0};
};

Result<NextMembers> next_members(const Report& report, const Arguments& arguments,
                                 const NewMembers& added) {
  std::vector<Slot> removed;
  for (const std::string& name : arguments.removed) {
    const Result<MemberReport> member = find_member(report, name);
    WEFT_TRY(member);
    removed.push_back(member->slot);
  }
  NextMembers next;
  for (const MemberReport& member : report.members) {
    if (std::ranges::count(removed, member.slot) != 0 || (arguments.regroup && is_out(member))) {
      next.dropped.push_back(member.slot);
      continue;
    }
    next.kept.push_back(member);
    next.paths.push_back(member.path);
    if (member.size != 0) next.member_size = std::min(next.member_size, member.size);
  }
  next.paths.insert(next.paths.end(), added.paths().begin(), added.paths().end());
  for (const u64 size : added.sizes()) next.member_size = std::min(next.member_size, size);
  if (arguments.regroup && next.dropped.empty()) {
    return fail(Errc::kRefused,
                "no member of {} is lost, so there is nothing to regroup around; "
                "to do without one, add --remove MEMBER",
                report.name);
  }
  return next;
}

// Members keep their domains and read costs under their new slot numbers.
Status carry_over(GeometryRequest& request, const LayoutSpec& present, const NextMembers& next) {
  if (!request.read_costs && !present.read_costs.empty()) {
    std::vector<double>& costs = request.read_costs.emplace(next.paths.size(), 1.0);
    for (size_t i = 0; i < next.kept.size(); ++i) {
      costs[i] = present.read_costs.at(next.kept[i].slot.value);
    }
  }
  if (request.domains || present.domains.empty()) return {};
  std::vector<std::string> labels;
  for (const MemberReport& member : next.kept) {
    for (const Domain& domain : present.domains) {
      if (std::ranges::count(domain.slots, member.slot) != 0) labels.push_back(domain.label);
    }
  }
  for (size_t i = next.kept.size(); i < next.paths.size(); ++i) {
    labels.push_back(host_of(next.paths[i]));
    if (!labels.back().empty()) continue;
    return fail(Errc::kRefused,
                "the array has failure domains, and {} is in none; list them all anew with "
                "--domain LABEL=MEMBER,MEMBER...",
                next.paths[i]);
  }
  request.domains = domains_from(labels);
  return {};
}

Result<Geometry> next_geometry(const Report& report, const Arguments& arguments,
                               const NextMembers& next) {
  if (arguments.regroup) {
    return regroup_geometry(report.geometry, next.dropped, next.member_size, report.size,
                            [&](const Geometry& geometry) {
                              return array_size(geometry, next.member_size, report.format);
                            });
  }
  Result<GeometryRequest> request = parse_geometry(arguments.geometry, next.paths);
  WEFT_TRY(request);
  WEFT_TRY(carry_over(*request, report.geometry.layout->spec(), next));
  return choose_for_hosts(*request, next.paths, next.member_size, &report.geometry);
}

double estimate_seconds(const MigrationPreview& preview, const Config& config) {
  const Code& code = *preview.after.code;
  const double traffic_per_byte = 1 + static_cast<double>(code.positions()) / code.data_elements();
  double rate = kAssumedMemberRate * preview.after.layout->spec().members / traffic_per_byte;
  if (config.array.job_rate != 0) rate = std::min(rate, static_cast<double>(config.array.job_rate));
  return static_cast<double>(preview.forecast.bytes_to_move) / rate;
}

std::string migration_text(const std::string& name, const MigrationPreview& preview) {
  const MigrationForecast& forecast = preview.forecast;
  const auto change = [](const std::string& before, const std::string& after) {
    return before == after ? before + ", as before" : before + " -> " + after;
  };
  const std::string rows = table(
      {{"before", describe_geometry(preview.before)},
       {"after", describe_geometry(preview.after)},
       {"size", change(format_size(forecast.size_before), format_size(forecast.size_after))},
       {"tolerance", change(counted(forecast.tolerance_before, "lost member"),
                            counted(forecast.tolerance_after, "lost member"))},
       {"to move", format_size(forecast.bytes_to_move)},
       {"time", fmt::format("about {} on idle hard disks", format_seconds(preview.seconds))}});
  if (preview.dry_run) return fmt::format("Would migrate {}:\n{}", name, rows);
  return fmt::format("Migrating {0}:\n{1}To follow it: weft wait {0}\n", name, rows);
}

Status check_ready(const Report& report, const Arguments& arguments) {
  if (arguments.regroup && arguments.geometry.any()) {
    return fail(Errc::kRefused, "--regroup chooses the geometry itself; leave out the other flags");
  }
  const bool replacing =
      std::ranges::count(report.members, MemberState::kJoining, &MemberReport::state) != 0;
  if (!report.next_geometry && !replacing) return {};
  return fail(Errc::kBusy, "a {0} of {1} is under way; let it end first: weft wait {1}",
              report.next_geometry ? "migration" : "replacement", report.name);
}

Status cancel_migration(const Instance& instance, const Arguments& arguments) {
  WEFT_TRY(ask(instance, {.verb = Verb::kCancelMigration}));
  report_done(instance, arguments,
              fmt::format("{0} returns to the shape that it had. To follow it: weft wait {0}",
                          instance.name()));
  return {};
}

}  // namespace

Status migrate_command(const Instance& instance, const Arguments& arguments) {
  if (arguments.cancel) return cancel_migration(instance, arguments);
  const Result<ArrayView> view = view_running(instance);
  WEFT_TRY(view);
  const Report& report = view->report;
  WEFT_TRY(check_ready(report, arguments));
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  WEFT_TRY(ring);
  NewMembers added(arguments.members, arguments.member_size, view->config().array.member_timeout);
  WEFT_TRY((*ring)->run(added.check(paths_in_use(report), arguments.force)));
  const Result<NextMembers> next = next_members(report, arguments, added);
  WEFT_TRY(next);
  const Result<Geometry> geometry = next_geometry(report, arguments, *next);
  WEFT_TRY(geometry);

  MigrationOrder order{.geometry = *geometry,
                       .size = arguments.size,
                       .keep_size = arguments.regroup && !arguments.size,
                       .dry_run = arguments.dry_run};
  for (const MemberReport& member : next->kept) order.members.push_back({.uuid = member.uuid});
  for (const std::string& path : added.paths()) order.members.push_back({.path = path});
  WEFT_TRY((*ring)->run(added.make_files()));
  added.release();
  const Result<ControlReply> reply = ask(
      instance, {.verb = Verb::kMigrate, .force = arguments.force, .migration = std::move(order)});
  if (!arguments.dry_run && may_have_acted(reply)) added.keep();
  WEFT_TRY(reply);

  MigrationPreview preview{.before = report.geometry,
                           .after = *geometry,
                           .forecast = reply->forecast.value(),
                           .dry_run = arguments.dry_run};
  preview.seconds = estimate_seconds(preview, view->config());
  print(arguments.json ? migration_json(preview) : migration_text(instance.name(), preview));
  return {};
}

}  // namespace weft
