// What the crew has yet to see. All of it is on show, and Seen takes away the banner at the top.

import { SETTLE_MS, byId, closeDialog, setLines, setText } from "./dom.js";
import { bannerText } from "./wording.js";

export class Banners {
  #top = null;
  #ids = [];
  #settledMs = 0;

  constructor(say) {
    const onTap = (id, act) => byId(id).addEventListener("click", () => performance.now() >= this.#settledMs && act());
    onTap("seen", () => {
      if (this.#isTopCutOff()) byId("news-text").scrollBy(0, 0.8 * byId("news-text").clientHeight);
      else say({ action: "seen", banner: this.#top.id });
    });
    onTap("take-offer", () => say({ action: "transporting", hospital: this.#top.text, call: this.#top.call }));
    byId("news-text").addEventListener("scroll", () => this.#nameButton());
    new ResizeObserver(() => this.#nameButton()).observe(byId("news-text"));
  }

  /** Returns whether any banner is new. */
  show(view) {
    const { banners } = view;
    const isNew = banners.some(({ id }) => !this.#ids.includes(id));
    if (banners[0]?.id !== this.#top?.id) this.#settle();
    if (isNew) closeDialog(); // it would hide the banner
    [this.#top, this.#ids] = [banners[0], banners.map(({ id }) => id)];
    byId("news").hidden = !banners.length;
    byId("crew").classList.toggle("has-news", banners.length > 0);
    byId("take-offer").hidden = this.#top?.kind !== "reopened";
    setLines("news-text", banners.map((banner) => bannerText(banner, view)));
    setText("news-count", banners.length > 1 ? `1 of ${banners.length}` : "");
    byId("news").style.setProperty("--buttons-height", `${byId("seen").parentElement.offsetHeight + 20}px`);
    this.#nameButton();
    return isNew;
  }

  #settle() {
    const setDisabled = (isDisabled) => ["seen", "take-offer"].forEach((id) => byId(id).setAttribute("aria-disabled", isDisabled));
    setDisabled(true);
    const untilMs = (this.#settledMs = performance.now() + SETTLE_MS - 10);
    setTimeout(() => untilMs === this.#settledMs && setDisabled(false), SETTLE_MS);
  }

  #isTopCutOff() {
    const box = byId("news-text");
    return box.firstChild?.getBoundingClientRect().bottom > box.getBoundingClientRect().bottom + 3;
  }

  /** A banner cannot be put away before its end has been in view. */
  #nameButton() {
    setText("seen", this.#isTopCutOff() ? "More" : "Seen");
  }
}
