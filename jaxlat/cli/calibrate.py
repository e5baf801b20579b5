"""jaxlat calibrate"""

import argparse
import functools
import sys
from typing import Any

import numpy as np
import pandas as pd

import jaxlat as jl
from jaxlat import fits
from jaxlat.cli import output, terminal
from jaxlat.cli.arguments import Exit
from jaxlat.io import Chain, InputError, write_table
from jaxlat.io.messages import counted, log
from jaxlat.io.outcomes import with_results
from jaxlat.io.spelling import DAYS_A_YEAR

MAX_QUOTES = 50_000
MAX_EXPIRIES = 100


def run(arguments: argparse.Namespace, chain: Chain) -> Exit:
    name, rows = output.first_underlying(chain, "the fit is to")
    quotes = chain.quotes.iloc[rows].set_axis(rows)
    if len(quotes) > MAX_QUOTES or quotes["expiry"].nunique() > MAX_EXPIRIES:
        raise InputError(f"a fit takes at most {MAX_QUOTES:,} quotes at {MAX_EXPIRIES} expiries; trim the chain")
    contract, market = chain.options(rows)
    market = _one_market(market, quotes)
    wanted = (quotes["expiry"] > 0) & (DAYS_A_YEAR * quotes["expiry"] >= arguments.min_days - 1e-9)
    wanted &= quotes["bid"].fillna(quotes["mid"]) > arguments.min_bid
    if not wanted.any():
        raise InputError("no quote is left to fit: each has expired, has no bid, or fails --min-bid or --min-days")

    try:
        carry = _fit_forwards(contract, market, quotes, wanted, arguments)
        market = market if carry is None else carry.model
        vols = jl.implied_vol(contract, market, quotes[["bid", "mid", "ask"]].to_numpy().T).vol
        quotes[["iv_bid", "iv_mid", "iv_ask"]] = np.asarray(vols).T
        quotes["fitted"] = _preferred(quotes, wanted & quotes["iv_mid"].notna())
        local_vol = functools.partial(fits.local_vol, smoothness=arguments.smoothness)
        fit = _fit(local_vol, "the surface", contract, market, quotes, quotes["fitted"], arguments)
    except ValueError as error:
        raise InputError(f"cannot fit {name}: {error}") from None
    quotes["residual"] = np.asarray(fit.residuals)
    quotes["model_price"] = quotes["mid"] + quotes["residual"]
    quotes["iv_model"] = np.asarray(jl.implied_vol(contract, market, quotes["model_price"].to_numpy()).vol)
    fitted = quotes[quotes["fitted"]]

    if arguments.plot:
        from jaxlat.cli import plots

        plots.save(plots.calibration(fitted, fit.model, name), arguments.plot)
    if arguments.surface:
        times, levels = np.meshgrid(fit.model.times, fit.model.levels, indexing="ij")
        surface = {"time": times.ravel(), "level": levels.ravel(), "vol": np.ravel(fit.model.vols)}
        write_table(pd.DataFrame(surface), arguments.surface)
    if arguments.output:
        output.deliver(_every_quote(chain, quotes), arguments.output)
    report = _report(fitted, carry)
    if arguments.output != "-":
        output.deliver(report, None)

    bad = output.faulty(chain.quotes)
    output.list_rows(chain.quotes, bad)
    stages = [("the surface", fit), *([] if carry is None else [("the forwards", carry.calibration)])]
    for stage, result in stages:
        if not result.converged:
            log.warning(f"the fit of {stage} did not converge: {result.message}")
    output.warn_of_few(len(fitted), chain)
    if not arguments.quiet:
        print(chain.summary(rows), file=sys.stderr)
        inside = f"{_inside(fitted).mean():.1%} inside bid and ask; " if "inside" in report else ""
        miss = _rms(fitted["iv_model"] - fitted["iv_mid"])
        summary = f"fitted {len(fitted):,} of {counted(len(quotes), 'quote')} in {counted(fit.iterations, 'iteration')}"
        print(f"{summary}: {inside}RMS vol error {miss:.2%}", file=sys.stderr)
    return Exit.OK if all(result.converged for _, result in stages) and not bad.any() else Exit.INCOMPLETE


def _one_market(market: jl.BlackScholes, quotes: pd.DataFrame) -> jl.BlackScholes:
    """One model for all rows: a rate or a yield that varies with expiry becomes a curve of zero rates."""
    fields: dict[str, Any] = {"spot": quotes["spot"].median()}
    if quotes["spot"].nunique() > 1:
        log.warning(f"the rows' spots differ: took their median, {fields['spot']:.6g}; override it with --spot")
    for field in ("rate", "dividend_yield"):
        if not isinstance(values := getattr(market, field), jl.Curve):
            zero = pd.Series(values).groupby(quotes["expiry"].to_numpy()).median()
            fields[field] = zero.iloc[0] if zero.nunique() == 1 else jl.Curve.from_zero_rates(zero.index, zero)
    return market.replace(**fields)


def _fit(
    fit: Any, stage: str, contract: Any, market: Any, quotes: pd.DataFrame, used: pd.Series, arguments: Any
) -> Any:
    prices = {"price": quotes["mid"]} if quotes["bid"].isna().all() else {"bid": quotes["bid"], "ask": quotes["ask"]}
    with terminal.progress(f"fitting {stage}, iteration", arguments.quiet) as progress:
        progress(0, arguments.max_iterations)
        return fit(
            contract,
            market,
            weights=used.astype(float),
            callback=lambda step: progress(step.iteration, arguments.max_iterations),
            max_iterations=arguments.max_iterations,
            **prices,
        )


def _fit_forwards(
    contract: Any, market: Any, quotes: pd.DataFrame, wanted: pd.Series, arguments: argparse.Namespace
) -> fits.Forwards | None:
    if arguments.forward == "given":
        return None
    if arguments.forward == "dividends" and (market.dividends is None or market.dividends.cash is None):
        raise InputError("--forward dividends needs --dividends, with the dates and a first guess at each amount")
    if not (quotes[wanted].groupby(["expiry", "strike"])["kind"].nunique() == 2).any():
        log.warning("no strike has both a call and a put, so the forwards are as given")
        return None
    forwards = functools.partial(fits.forwards, fit=arguments.forward)
    carry = _fit(forwards, "the forwards", contract, market, quotes, wanted, arguments)
    if arguments.forward == "dividends":
        log.info(f"fitted dividends: {', '.join(f'{cash:.4g}' for cash in carry.model.dividends.cash)}")
    return carry


def _preferred(quotes: pd.DataFrame, usable: pd.Series) -> pd.Series:
    """Out-of-the-money quotes, which say most about vol. A chain of one kind has to be used on both sides."""
    out_of_the_money = (quotes["strike"] >= quotes["spot"]) == (quotes["kind"] == "call")
    return usable & (out_of_the_money | (quotes["kind"][usable].nunique() == 1))


def _inside(quotes: pd.DataFrame) -> pd.Series:
    return quotes["model_price"].between(quotes["bid"], quotes["ask"])


def _rms(errors: pd.Series) -> float:
    return (errors**2).mean() ** 0.5


def _report(fitted: pd.DataFrame, carry: fits.Forwards | None) -> pd.DataFrame:
    """A row an expiry."""
    forwards = {} if carry is None else dict(zip(carry.expiries, carry.forwards, strict=True))
    rows = []
    for expiry, smile in fitted.sort_values("strike").groupby("expiry"):
        rows.append(
            {
                "days": round(DAYS_A_YEAR * expiry),
                "years": expiry,
                "forward": forwards.get(expiry, np.nan),
                "atm_vol": np.interp(smile["spot"].median(), smile["strike"], smile["iv_model"]),
                "quotes": len(smile),
                "inside": _inside(smile).sum(),
                "rms_price": _rms(smile["residual"]),
                "rms_vol": _rms(smile["iv_model"] - smile["iv_mid"]),
            }
        )
    return pd.DataFrame(rows).drop(columns=["inside"] if fitted["bid"].isna().all() else [])


def _every_quote(chain: Chain, quotes: pd.DataFrame) -> pd.DataFrame:
    """The input with the fit's results, less the readable rows of other underlyings."""
    kept = np.union1d(quotes.index, np.flatnonzero(chain.quotes["status"] != "OK"))
    results = quotes[["model_price", "residual", "iv_mid", "iv_model"]].reindex(kept)
    results["fitted"] = quotes["fitted"].reindex(kept, fill_value=False)
    results[["status", "reason"]] = chain.quotes[["status", "reason"]].to_numpy()[kept]
    return with_results(chain.frame.iloc[kept], {name: column.to_numpy() for name, column in results.items()})
