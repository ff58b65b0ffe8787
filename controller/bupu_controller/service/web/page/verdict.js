// How the region is doing: a word for the badge, its tone, a sentence, and whether the figures can be believed.

import { clockTime, counted, duration, share } from "./format.js";

export const LEAST_AVAILABILITY = 0.95; // as in the alert BupuAvailabilityLow
const QUIET_SECONDS = 5; // beyond two windows
const PHASES = {
  starting: "The controller is starting",
  restoring: "The controller is reading the region's state from Kafka",
  standby: "This controller is a spare, and another runs the region",
  retrying: "The controller has lost the region's state, and is trying to read it again",
  refused: "The controller refuses to run the region",
};

const unknown = (word, tone, cause) => ({ word, tone, text: `${cause}. How the vehicles are served is unknown here.`, isKnown: false });
const known = (word, tone, text) => ({ word, tone, text, isKnown: true });

export const unanswered = (since) => unknown("reconnecting", "bad", `The controller ${since ? `has not answered since ${since.toLocaleTimeString()}` : "does not answer"}`);

function serving({ report, availability: [recent], unknown_vehicles: unknownVehicles }) {
  const [name, least] = Object.entries(recent?.services ?? {}).filter(([, value]) => value !== null).toSorted(([, a], [, b]) => a - b)[0] ?? [];
  const isLow = least < LEAST_AVAILABILITY;
  const sentences = [
    report.unserved ? `${counted(report.unserved, "chain")} of ${report.chains.toLocaleString("en")} ${report.unserved === 1 ? "is" : "are"} unserved.` : report.chains ? "Every vehicle has a datacenter." : "No vehicle is present.",
    name !== undefined && (least === 1 ? `Availability was 100% in the last ${duration(recent.seconds)}.` : `The lowest availability in the last ${duration(recent.seconds)} was ${share(least)}, for ${name}${isLow ? `: below ${100 * LEAST_AVAILABILITY}%` : ""}.`),
    report.augmentation > 1 && "Some datacenters hold more than their capacity.",
    unknownVehicles > 0 && `Nobody knows the place of ${counted(unknownVehicles, "vehicle")}.`,
  ];
  return { isDegraded: isLow || report.unserved > 0 || report.augmentation > 1, text: sentences.filter(Boolean).join(" ") };
}

export function verdict({ region, windows, load, not_ready: notReady, quiet_seconds: quiet, replay_ended: hasEnded }, hasNotices) {
  const { phase, problem, report, period, lag_seconds: lag } = region;
  if (phase !== "running") return unknown(phase, ["retrying", "refused"].includes(phase) ? "bad" : "quiet", [PHASES[phase] ?? phase, problem].filter(Boolean).join(": "));
  if (notReady) return unknown("stalled", "bad", `No window can close: ${notReady}`);
  if (!report || !load) return unknown("restoring", "quiet", PHASES.restoring);
  const { isDegraded, text } = serving(region), tone = (otherwise) => (isDegraded ? "bad" : otherwise);
  if (lag > 2 * period + 1) return known("behind", tone("warn"), `The controller is ${duration(Math.round(lag))} behind its events. At that time: ${text}`);
  if (hasEnded) return known("ended", tone("quiet"), `The trace has ended. At its end: ${text}`);
  if (!windows) return known("waiting", tone("quiet"), `Waiting for events. ${text}`);
  if (quiet > 2 * period + QUIET_SECONDS) return known("quiet", tone("warn"), `No window has closed for ${duration(Math.round(quiet))}. At ${clockTime(report.window)}: ${text}`);
  if (isDegraded) return known("degraded", "bad", text);
  return hasNotices ? known("needs attention", "warn", `${text} See the notices below.`) : known("live", "good", text);
}
