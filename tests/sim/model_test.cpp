// The model must refuse what is wrong, or the lives prove nothing.
#include "tests/sim/model.h"

#include <gtest/gtest.h>

namespace weft::sim {
namespace {

constexpr Sectors kFirstSector{0, 1};

void succeed(Model& model, Model::Moment write) {
  model.end_write(kFirstSector, write, Model::Outcome::kAcknowledged);
}

TEST(Model, WritesThatRaceLandInEitherOrderButOnlyOne) {
  Model model;
  const Model::Moment trim = model.begin_write(kFirstSector, 0);
  succeed(model, model.begin_write(kFirstSector, 1));
  succeed(model, trim);
  EXPECT_TRUE(model.allows(0, 0) && model.allows(0, 1));
  EXPECT_TRUE(model.observe(0, 1, model.present()));
  EXPECT_FALSE(model.allows(0, 0));
}

TEST(Model, AReadSeesOnlyWhatWasThereWhileItRan) {
  Model model;
  succeed(model, model.begin_write(kFirstSector, 1));
  const Model::Moment read = model.present();
  succeed(model, model.begin_write(kFirstSector, 2));
  EXPECT_TRUE(model.allows(0, 1, read) && model.allows(0, 2, read));
  EXPECT_FALSE(model.allows(0, 0, read) || model.allows(0, 1));
}

TEST(Model, AFlushCoversWhatHadEndedWhenItBegan) {
  Model model;
  succeed(model, model.begin_write(kFirstSector, 1));
  const Model::Moment late = model.begin_write(kFirstSector, 2);
  const Model::Moment flush = model.begin_flush();
  succeed(model, late);
  model.end_flush(flush);
  model.cut_power();
  EXPECT_TRUE(model.allows(0, 1) && model.allows(0, 2));
  EXPECT_FALSE(model.allows(0, 0));
}

}  // namespace
}  // namespace weft::sim
