// Keeps the quota gauges current. The server escapes every name in the fragment.
const gauges = document.getElementById("quotas");

async function refresh() {
  try {
    if (!document.hidden) {
      // Built from parts, because fetch refuses an address that carries a login.
      const reply = await fetch(location.origin + location.pathname + "quotas");
      if (!reply.ok) throw new Error(reply.statusText);
      gauges.innerHTML = await reply.text();
    }
  } catch {
    gauges.textContent = "The collector is not answering. Still trying.";
  }
  setTimeout(refresh, 2000);
}

if (gauges) refresh();
