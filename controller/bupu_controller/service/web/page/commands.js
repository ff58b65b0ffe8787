// Commands as tables: the last migrations, and one vehicle's story.

import { datacenterLinks, link, quiet, table } from "./dom.js";
import { clockTime } from "./format.js";

const MOST_ROWS = 200;
export const ends = (command) => [command.source, command.datacenter, command.successor_datacenter].filter((name) => name !== undefined);
const route = (command) => datacenterLinks(ends(command), " → ");
const deed = (command) => (command.successor ? "takeover" : command.type + (command.standby_for ? " standby" : ""));

export function migrationList(migrations) {
  if (!migrations.length) return quiet("No chain has moved lately. Click the map for a datacenter's chains.");
  return table(["Vehicle", "Move", "Reason"], migrations.map((command) => [link("vehicle", command.vehicle), route(command), command.reason]));
}

export function story(commands, now) {
  const rows = commands.slice(-MOST_ROWS).toReversed().map((command) => [clockTime(command.window, now), [`${deed(command)} `, ...route(command)], command.reason]);
  return rows.length ? table(["Window", "Command", "Reason"], rows) : quiet("No recent command.");
}
