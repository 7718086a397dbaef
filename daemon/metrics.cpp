#include "daemon/metrics.h"

#include <algorithm>

#include "lib/system/words.h"

namespace weft {
namespace {

std::string label(std::string_view name, std::string_view value) {
  return fmt::format(",{}={}", name, double_quoted(printable(value)));
}

class MetricsPage {
 public:
  explicit MetricsPage(const Report& report) : report_(report) {}

  // Begins a family. Its samples must follow before the next begins.
  void family(std::string_view name, std::string_view help) {
    name_ = name;
    text_ += fmt::format("# HELP weft_{0} {1}\n# TYPE weft_{0} {2}\n", name, help,
                         name.ends_with("_total") ? "counter" : "gauge");
  }
  void sample(u64 value, const std::string& labels = "") {
    text_ += fmt::format("weft_{}{{array={}{}}} {}\n", name_,
                         double_quoted(printable(report_.name)), labels, value);
  }
  void single(std::string_view name, std::string_view help, u64 value) {
    family(name, help);
    sample(value);
  }
  // `add` takes a member and its labels.
  void per_member(std::string_view name, std::string_view help, auto add) {
    family(name, help);
    for (const MemberReport& member : report_.members) {
      add(member, label("slot", std::to_string(member.slot.value)) + label("path", member.path) +
                      label("uuid", member.uuid));
    }
  }
  void requests(const Traffic& traffic, const std::string& labels) {
    sample(traffic.reads, labels + label("op", "read"));
    sample(traffic.writes, labels + label("op", "write"));
    sample(traffic.flushes, labels + label("op", "flush"));
  }
  void bytes(const Traffic& traffic, const std::string& labels) {
    sample(traffic.bytes_read, labels + label("op", "read"));
    sample(traffic.bytes_written, labels + label("op", "write"));
  }
  std::string take() { return std::move(text_); }

 private:
  const Report& report_;
  std::string_view name_;
  std::string text_;
};

void add_array(MetricsPage& page, const Report& report) {
  page.family("state", "1 for the state that the array is in.");
  for (const Health health :
       {Health::kHealthy, Health::kSpared, Health::kDegraded, Health::kFailed}) {
    page.sample(health == report.health ? 1 : 0, label("state", name_of(health)));
  }
  page.single("suspended", "1 while I/O is held or refused.", report.trouble.empty() ? 0 : 1);
  page.single("warnings", "Warnings that status shows.", report.warnings.size());
  page.single("size_bytes", "The size of the export.", report.size);
  if (report.used) page.single("used_bytes", "The part of it that is allocated.", *report.used);
  page.single("migration_cancelling", "1 while a migration goes back.", report.cancelling ? 1 : 0);
  page.single("failures_tolerated", "Members that can still be lost.", report.failures_tolerated);
  if (report.domains_tolerated) {
    page.single("domains_tolerated", "Domains that can still be lost.", *report.domains_tolerated);
  }
  page.single("spares_free", "Members' worth of unused spare space.", report.spares_free);
  u64 lost = 0;
  for (const Range& range : report.lost) lost += range.length;
  page.single("lost_bytes", "Data that cannot be computed.", lost);
  page.single("dirty_bytes", "Writes that are only in the cache.", report.dirty_bytes);
  page.single("xor_bytes_total", "Operands and results of arithmetic.", report.xor_bytes);
  page.family("client_requests_total", "Requests from clients.");
  page.requests(report.client, "");
  page.family("client_bytes_total", "Bytes to and from clients.");
  page.bytes(report.client, "");
}

void add_job(MetricsPage& page, const JobReport& job) {
  const std::string kind = label("kind", name_of(job.kind));
  page.family("job_done_bytes", "How far the present job has come.");
  page.sample(job.done_bytes, kind);
  page.family("job_total_bytes", "How far the present job has to go in all.");
  page.sample(job.total_bytes, kind);
  page.family("job_paused", "1 while the present job is paused.");
  page.sample(job.paused ? 1 : 0, kind);
}

void add_scrub(MetricsPage& page, const ScrubReport& scrub) {
  page.single("last_scrub_timestamp_seconds", "When the last whole scrub ended.", scrub.time);
  page.family("last_scrub_blocks", "What it found.");
  page.sample(scrub.damaged_blocks, label("result", "damaged"));
  page.sample(scrub.repaired_blocks, label("result", "repaired"));
  page.sample(scrub.lost_blocks, label("result", "lost"));
}

void add_standbys(MetricsPage& page, std::span<const StandbyReport> standbys) {
  page.family("standby_disks", "Standby disks in each state.");
  for (const StandbyState state : {StandbyState::kUnchecked, StandbyState::kReady,
                                   StandbyState::kMissing, StandbyState::kUnusable}) {
    page.sample(static_cast<u64>(std::ranges::count(standbys, state, &StandbyReport::state)),
                label("state", name_of(state)));
  }
}

void add_members(MetricsPage& page) {
  using Member = const MemberReport&;
  using Labels = const std::string&;
  page.per_member(
      "member_state", "1, with the member's state as a label.",
      [&](Member m, Labels l) { page.sample(1, l + label("state", name_of(m.state))); });
  page.per_member("member_info", "1, with the member's disk as labels.", [&](Member m, Labels l) {
    page.sample(1, l + label("model", m.disk.model) + label("serial", m.disk.serial) +
                       label("by_id", m.disk.by_id));
  });
  page.per_member("member_slow", "1 while reads go round the member.",
                  [&](Member m, Labels l) { page.sample(m.slow ? 1 : 0, l); });
  page.per_member("member_offline", "1 while the operator keeps the member out.",
                  [&](Member m, Labels l) { page.sample(m.offline ? 1 : 0, l); });
  page.per_member("member_unreadable", "1 while the member is silent, or part of it is unreadable.",
                  [&](Member m, Labels l) { page.sample(m.unreadable ? 1 : 0, l); });
  page.per_member("member_failing", "1 while the member is past a limit of errors or slowness.",
                  [&](Member m, Labels l) { page.sample(m.failing ? 1 : 0, l); });
  page.per_member("member_draining", "1 while the member is copied into spare space.",
                  [&](Member m, Labels l) { page.sample(m.draining ? 1 : 0, l); });
  page.per_member("member_errors_total", "Errors blamed on the member.", [&](Member m, Labels l) {
    page.sample(m.errors.read, l + label("kind", "read"));
    page.sample(m.errors.write, l + label("kind", "write"));
    page.sample(m.errors.checksum, l + label("kind", "checksum"));
  });
  page.per_member("member_requests_total", "Requests to the member.",
                  [&](Member m, Labels l) { page.requests(m.traffic, l); });
  page.per_member("member_bytes_total", "Bytes to and from the member.",
                  [&](Member m, Labels l) { page.bytes(m.traffic, l); });
}

}  // namespace

std::string metrics_text(const ControlReply& status) {
  const Report& report = *status.report;
  MetricsPage page(report);
  add_array(page, report);
  if (report.job) add_job(page, *report.job);
  if (report.last_scrub) add_scrub(page, *report.last_scrub);
  add_standbys(page, status.standbys);
  page.family("events_total", "Events that are not routine, since the daemon started.");
  for (const auto& [kind, count] : status.events) page.sample(count, label("kind", kind));
  add_members(page);
  return page.take();
}

}  // namespace weft
