#include "tools/weft/status_page.h"

#include <algorithm>
#include <cmath>
#include <map>
#include <utility>

#include "lib/admin/history.h"
#include "lib/base/text.h"
#include "lib/system/words.h"
#include "tools/weft/console.h"
#include "tools/weft/geometry_flags.h"
#include "tools/weft/hints.h"
#include "tools/weft/member_lookup.h"

namespace weft {
namespace {

constexpr size_t kMostRangesShown = 5;

double seconds_of(Duration time) { return std::chrono::duration<double>(time).count(); }

std::string rate(u64 now, u64 before, Duration interval) {
  const auto moved = static_cast<double>(now - std::min(now, before));
  return format_size(static_cast<u64>(moved / seconds_of(interval))) + "/s";
}

std::string state_of(const MemberReport& member) {
  return std::string(member.offline ? "offline" : name_of(member.state)) +
         (member.spared ? ", spared" : "") + (member.slow ? ", slow" : "") +
         (member.unreadable ? ", unreadable" : "") + (member.failing ? ", failing" : "") +
         (member.draining ? ", draining" : "") + (member.leaving ? ", leaving" : "");
}

std::string describe_scrub(const std::optional<ScrubReport>& scrub) {
  if (!scrub) return "none";
  const std::string when = format_time(scrub->time) + (scrub->check_only ? ", check only" : "");
  if (scrub->damaged_blocks + scrub->lost_blocks == 0) return when + "; no damage";
  return fmt::format("{}; {} damaged, {} repaired, {} lost", when,
                     counted(scrub->damaged_blocks, "block"), scrub->repaired_blocks,
                     scrub->lost_blocks);
}

class Advice {
 public:
  explicit Advice(const ArrayView& view) : view_(view), report_(view.report) {
    about_service();
    for (const std::string& warning : report_.warnings) {
      const auto named = std::ranges::find_if(report_.members, [&](const MemberReport& member) {
        return warning.starts_with(fmt::format("slot {} ", member.slot.value));
      });
      if (named == report_.members.end()) {
        say(warning);
      } else {
        warnings_of_[named->slot].push_back("S" + warning.substr(1));
      }
    }
    about_lost_data();
    for (const MemberReport& member : report_.members) about_member(member);
    about_redundancy();
    about_jobs();
    for (const std::string& hint : hints_for(view)) say("Hint: " + hint);
  }

  [[nodiscard]] const std::string& text() const { return text_; }

 private:
  void say(const std::string& sentence) { text_ += "\n" + printable(sentence) + "\n"; }
  void offer(std::string_view purpose, std::string_view verb, const std::string& rest = "") {
    text_ += fmt::format("  {}: weft {} {}{}{}\n", purpose, verb, report_.name,
                         rest.empty() ? "" : " ", rest);
  }

  void about_service() {
    for (const Error& problem : view_.problems) say(problem.message);
    if (view_.service) {
      const bool read_only = view_.service->read_only;
      if (!report_.trouble.empty()) {
        say((read_only ? "Reads may fail: " : "Reads and writes are held or refused: ") +
            report_.trouble);
      }
      if (read_only && view_.exit_code() != 0) {
        say("Nothing can be mended while the array is read-only.");
        offer("copy off what you need; then, to start it anew", "stop");
      }
      if (!view_.service->advice.empty()) say(view_.service->advice);
    } else if (report_.health == Health::kFailed) {
      say("The array is stopped and cannot start: " + report_.trouble);
      offer("if members have moved, name them", "start", "MEMBER...");
      offer("to save what can still be read", "start", "--force --read-only");
    } else {
      say("The array is stopped.");
      offer("to start it", "start");
    }
  }

  void about_lost_data() {
    if (report_.lost.empty()) return;
    u64 total = 0;
    std::vector<std::string> shown;
    for (const Range& range : report_.lost) {
      total += range.length;
      if (shown.size() == kMostRangesShown) continue;
      shown.push_back(fmt::format("{} at {}", format_size(range.length), range.offset));
    }
    say(
        fmt::format("{} of data cannot be computed, and reads as an I/O error: {}{}. It may come "
                    "back with a missing member. If not, write it again from a backup.",
                    format_size(total), join(shown, ", "),
                    shown.size() < report_.lost.size() ? " and more" : ""));
    offer("to list every range", "status", "--json");
    if (view_.service && !view_.service->read_only)
      offer("to give it up, so that the data beside it has redundancy again", "write-off");
  }

  [[nodiscard]] bool being_replaced(Slot slot) const {
    return std::ranges::any_of(report_.members, [&](const MemberReport& other) {
      return other.slot == slot && other.state == MemberState::kJoining;
    });
  }

  void point_at_disk(const MemberReport& member) {
    std::vector<std::string> marks{describe_disk(member.disk), member.disk.by_id};
    std::erase(marks, "");
    if (!marks.empty()) {
      text_ += fmt::format("  the disk to pull: {}\n", printable(join(marks, ", ")));
    } else if (member.path.empty()) {
      text_ +=
          "  Its disk is unknown: it gave no serial number, and its name may be another's now.\n";
    }
  }

  // A warning that names the member says more than its state does, and so takes that line's place.
  void about_member(const MemberReport& member) {
    const std::vector<std::string> warnings = std::exchange(warnings_of_[member.slot], {});
    for (const std::string& warning : warnings) say(warning);
    if (!view_.service || view_.service->read_only) return;
    if (member.leaving || being_replaced(member.slot)) return;
    const std::string who = slot_and_name(member);
    const std::string replacement = fmt::format("{} NEW", member.slot.value);
    const char* spared = member.spared ? " Its contents are safe in spare space." : "";
    const ErrorCounts& errors = member.errors;
    if (member.state == MemberState::kFailed) {
      say(fmt::format("{} has failed.{}", who, spared));
      point_at_disk(member);
      offer("to put a new member in its place", "replace", replacement);
      offer("if it is sound after all", "online", std::to_string(member.slot.value));
    } else if (member.offline) {
      say(fmt::format("{} is offline.{}", who, spared));
      point_at_disk(member);
      offer("to bring it back", "online", std::to_string(member.slot.value));
      offer("to put a new member in its place", "replace", replacement);
    } else if (member.state == MemberState::kAbsent) {
      say(fmt::format("{} is missing.{}", who, spared));
      point_at_disk(member);
      offer("if it turns up and is not taken back by itself", "online", "MEMBER");
      offer("if it is gone for good", "replace", replacement);
    } else if (member.unreadable && !member.failing && report_.health != Health::kDegraded) {
      return;  // A check has found damage, and a warning says how to repair it.
    } else if (member.failing || member.unreadable) {
      if (warnings.empty())
        say(who + (member.failing ? " is failing." : " counts as missing until it can be read."));
      point_at_disk(member);
      offer("to put a new member in its place", "replace", replacement);
      offer("if the cause is mended", "clear", std::to_string(member.slot.value));
    } else if (member.damaged_table) {
      say(who + " has lost some of its checksums, and counts as missing until they are repaired.");
      if (!report_.job) offer("if that does not happen by itself", "replace", replacement);
    } else if (member.slow) {
      if (warnings.empty()) say(who + " is far slower than the others, so reads go round it.");
      offer("if it stays so", "replace", replacement);
    } else if (const u64 count = errors.read + errors.write + errors.checksum; count != 0) {
      say(fmt::format("{} has had {}.", who, counted(count, "error")));
      offer("to check all of the array", "scrub");
      offer("if the count keeps rising", "replace", replacement);
      offer("to start counting anew", "clear", std::to_string(member.slot.value));
    }
  }

  void about_redundancy() {
    if (!view_.service || report_.health != Health::kDegraded || report_.job) return;
    say(report_.failures_tolerated == 0 ? "No redundancy is left: one more failure loses data."
                                        : "Redundancy is reduced.");
    if (report_.rebuild_in) {
      text_ += fmt::format("  A rebuild into spare space starts in {}.\n",
                           format_seconds(std::ceil(seconds_of(*report_.rebuild_in))));
    }
    if (view_.service->read_only || !has_member_to_rebuild(report_)) return;
    if (report_.spares_free > 0) {
      offer("to rebuild into spare space now", "rebuild");
    } else if (report_.geometry.layout->spec().width + 1 < report_.members.size()) {
      offer("with no new member at hand, try wider stripes", "migrate", "--regroup --dry-run");
    }
  }

  void about_jobs() {
    const std::optional<JobOutcome>& last = report_.last_job;
    if (report_.job && report_.job->paused) {
      const bool stalled = last && last->kind == report_.job->kind && !last->failure.empty();
      say(fmt::format("The {} {}.", name_of(report_.job->kind),
                      stalled ? "cannot go on for now" : "is paused"));
      offer(stalled ? "to try again now" : "to go on", "resume");
    }
    const std::optional<ScrubReport>& scrub = report_.last_scrub;
    if (!report_.job && scrub &&
        scrub->damaged_blocks > scrub->repaired_blocks + scrub->lost_blocks) {
      const bool known = std::ranges::any_of(report_.members, &MemberReport::unreadable);
      say(fmt::format("The last scrub found damage and left it.{}",
                      known ? "" : " It may have been repaired since."));
      offer(known ? "to repair it" : "to make sure", "scrub");
    }
  }

  const ArrayView& view_;
  const Report& report_;
  std::map<Slot, std::vector<std::string>> warnings_of_;
  std::string text_;
};

void add_shape(std::vector<TableRow>& rows, const Report& report) {
  rows.push_back({"size", format_size(report.size)});
  if (report.used) {
    rows.push_back({"used", fmt::format("{} ({}%)", format_size(*report.used),
                                        *report.used / kBlockSize * 100 /
                                            std::max<u64>(report.size / kBlockSize, 1))});
  }
  rows.push_back({"geometry", describe_geometry(report.geometry)});
  if (report.next_geometry) {
    rows.push_back(
        {report.cancelling ? "back to" : "becoming", describe_geometry(*report.next_geometry)});
  }
  std::string losses = describe_tolerance(report.failures_tolerated, "member");
  if (report.domains_tolerated) {
    losses += ", " + describe_tolerance(*report.domains_tolerated, "domain");
  }
  rows.push_back({"can lose", losses});
  if (const u32 spares = report.geometry.layout->spec().spares; spares != 0) {
    rows.push_back({"spares", fmt::format("{} of {} free", report.spares_free, spares)});
  }
  if (report.job) rows.push_back({"job", describe(*report.job)});
  if (report.last_job) rows.push_back({"last job", describe(*report.last_job)});
  rows.push_back({"last scrub", describe_scrub(report.last_scrub)});
}

void add_service(std::vector<TableRow>& rows, const ServiceInfo& service) {
  rows.push_back({"uri", service.uri});
  for (const std::string& address : service.addresses) rows.push_back({"listening", address});
  if (service.device) rows.push_back({"device", *service.device});
  rows.push_back({"process", std::to_string(service.pid)});
}

}  // namespace

std::string status_page(const ArrayView& view, const Report* earlier, Duration interval) {
  const Report& report = view.report;
  if (view.unknown) {
    return fmt::format("{}: {}\n  {}\n", report.name, toned("unavailable", Tone::kAlarming),
                       printable(view.problems.at(0).message));
  }
  std::string state = condition_of(report);
  if (!report.warnings.empty()) state += ", " + counted(report.warnings.size(), "warning");
  if (!report.lost.empty()) state += ", with lost data";
  if (!view.service) state = fmt::format("stopped ({})", state);
  if (view.service && view.service->read_only) state += ", read-only";
  const int exit_code = view.exit_code();
  const Tone trouble = exit_code == kExitAttention ? Tone::kBad : Tone::kAlarming;

  std::vector<TableRow> rows;
  if (report.geometry.code) add_shape(rows, report);
  if (view.service) add_service(rows, *view.service);
  if (earlier != nullptr) {
    rows.push_back(
        {"clients",
         fmt::format("read {}, write {}, {} in the cache to be written",
                     rate(report.client.bytes_read, earlier->client.bytes_read, interval),
                     rate(report.client.bytes_written, earlier->client.bytes_written, interval),
                     format_size(report.dirty_bytes))});
  }
  const std::string standbys = view.standbys.empty() ? "" : "\n" + standby_table(view.standbys);
  return fmt::format("{}: {}\n{}\n{}{}{}", report.name,
                     toned(state, exit_code == 0 ? Tone::kGood : trouble), table(rows),
                     member_table(report, earlier, interval), standbys, Advice(view).text());
}

std::string member_table(const Report& report, const Report* earlier, Duration interval) {
  // The slots are those from before a migration, to which a cancelled one leads back.
  const Geometry& geometry =
      report.cancelling && report.next_geometry ? *report.next_geometry : report.geometry;
  const std::vector<Domain> domains =
      geometry.layout ? geometry.layout->spec().domains : std::vector<Domain>();
  std::vector<TableRow> rows{{"SLOT", "STATE", "READ", "WRITE", "CKSUM"}};
  if (earlier != nullptr) rows[0].insert(rows[0].end(), {"READING", "WRITING"});
  if (!domains.empty()) rows[0].emplace_back("DOMAIN");
  rows[0].emplace_back("MEMBER");
  const bool identified = std::ranges::any_of(report.members, [](const MemberReport& member) {
    return !describe_disk(member.disk).empty();
  });
  if (identified) rows[0].insert(rows[0].end(), {"SERIAL", "MODEL"});
  for (const MemberReport& member : report.members) {
    TableRow row{std::to_string(member.slot.value), state_of(member),
                 std::to_string(member.errors.read), std::to_string(member.errors.write),
                 std::to_string(member.errors.checksum)};
    if (earlier != nullptr) {
      const auto old = std::ranges::find(earlier->members, member.uuid, &MemberReport::uuid);
      const Traffic before = old == earlier->members.end() ? Traffic() : old->traffic;
      row.push_back(rate(member.traffic.bytes_read, before.bytes_read, interval));
      row.push_back(rate(member.traffic.bytes_written, before.bytes_written, interval));
    }
    const auto domain = std::ranges::find_if(domains, [&](const Domain& each) {
      return std::ranges::count(each.slots, member.slot) != 0;
    });
    if (!domains.empty()) row.push_back(domain == domains.end() ? "" : domain->label);
    const std::string& path = member.path.empty() ? member.disk.by_id : member.path;
    row.push_back(path.empty() ? "unknown" : path);
    if (identified)
      row.insert(row.end(), {or_dash(member.disk.serial), or_dash(member.disk.model)});
    rows.push_back(std::move(row));
  }
  return table(rows);
}

std::string standby_table(const std::vector<StandbyReport>& standbys) {
  std::vector<TableRow> rows{{"STANDBY", "STATE", "SIZE"}};
  const bool identified = std::ranges::any_of(
      standbys, [](const StandbyReport& standby) { return !describe_disk(standby.disk).empty(); });
  if (identified) rows[0].insert(rows[0].end(), {"SERIAL", "MODEL"});
  for (const StandbyReport& standby : standbys) {
    TableRow row{standby.path, name_of(standby.state), format_size(standby.size)};
    if (identified)
      row.insert(row.end(), {or_dash(standby.disk.serial), or_dash(standby.disk.model)});
    rows.push_back(std::move(row));
  }
  return table(rows);
}

std::string describe(const JobReport& job) {
  const auto done = static_cast<double>(job.done_bytes);
  const auto total = static_cast<double>(std::max<u64>(job.total_bytes, 1));
  std::string text =
      fmt::format("{}: {}% done", name_of(job.kind), static_cast<int>(100 * done / total));
  if (job.paused) return text + ", paused";
  if (job.bytes_per_second >= 1)
    text += fmt::format(", {}/s", format_size(static_cast<u64>(job.bytes_per_second)));
  if (job.time_left)
    text += fmt::format(", {} left",
                        format_seconds(std::chrono::duration<double>(*job.time_left).count()));
  return text;
}

std::string describe(const JobOutcome& outcome) {
  if (!outcome.failure.empty()) {
    return fmt::format("{} failed: {}", name_of(outcome.kind), outcome.failure);
  }
  std::string text = fmt::format("{} done", name_of(outcome.kind));
  if (outcome.kind != JobKind::kScrub && outcome.damaged_blocks + outcome.lost_blocks == 0) {
    return text;
  }
  return fmt::format("{}; {} damaged, {} repaired, {} lost", text,
                     counted(outcome.damaged_blocks, "block"), outcome.repaired_blocks,
                     outcome.lost_blocks);
}

}  // namespace weft
