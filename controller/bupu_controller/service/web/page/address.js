// The page's address names its region and what is chosen, as in `?region=town&vehicle=17`, so it can be shared.

const KINDS = ["vehicle", "datacenter"];
const parameters = () => new URLSearchParams(location.search);

export const regionInAddress = () => parameters().get("region");

export function chosenInAddress() {
  const kind = KINDS.find((one) => parameters().has(one));
  return kind && { kind, name: parameters().get(kind) };
}

export const addressOf = (chosen, region = regionInAddress()) => `?${new URLSearchParams({ ...(region !== null && { region }), ...(chosen && { [chosen.kind]: chosen.name }) })}`;
