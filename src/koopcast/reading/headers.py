"""What a column's header says of its content. The patterns match `words(header)`, which has no punctuation."""

import re
import unicodedata

from koopcast.data.names import words
from koopcast.data.units import unit_in

_LOAD = re.compile(
    r"load|demand|consum|consom|verbrauch|verbruik|forbru[gk]|kulutus|fabbisogno|zapotrzebowanie|usage"
    + unicodedata.normalize("NFKD", "|需要|使用量|负荷|負荷|負載|用电|用電|부하|수요|사용량|нагрузк|потреблен")
    + r"|\b(last|netzlast|residuallast|carga|carico|y)\b"
)
_OPERATOR_FORECAST = re.compile(
    r"forecast|fcst|prognos|previs|programad|predict|day ?ahead|schedul|\bda\b|\bmtlf\b"
    + unicodedata.normalize("NFKD", "|予測|予想|预测|預測|예측|прогноз")
)
_OTHER_QUANTITY = re.compile(
    r"temperatur|humid|irradia|radiation|precip|price|preis|precio|capacity|generation|erzeugung|holiday|interchange|percent"
    r"|\b(temp|tmp|temp[cf]|deg|dew|dewpoint|bulb|wind|solar|rain|cloud|pressure|ghi|hdd|cdd|prix|rrp|lmp|lbmp|cost"
    r"|eur|usd|gbp|flows?|flag|status|quality|work ?day|weekday|weekend|co2|latitude|longitude|voltage|frequency)\b"
    + unicodedata.normalize("NFKD", "|供給力|使用率|発電|发电|발전|공급|気温|气温|温度|기온")
)
_IDENTIFIER = re.compile(
    r"^(unnamed( \d+)?|index|row|no|nr|ptid|series|zone|meter|feeder|site|station|node)$|\bid$|^id\b"
)
_CALENDAR = re.compile(r"^(year|month|day|hour|minute|week|quarter|dow|day of (week|year)|period)$")
_MEASURE = re.compile(r"\b(total|market|net|gross|residual|residuallast|system|adjusted|inkl|incl|peak|max|min|raw)\b")
_FILLER = re.compile(r"\b([kmg]wh?|actual|total|system|electric|electricity|power|in)\b")
# In the patterns below, digits such as "2 8 0" are OBIS codes (2.8.0), which label the registers of a meter.
_EXPORT = re.compile(
    r"export|einspeis|teruglever|teruggelever|immess|immission|verti[dt]|exceden|oddan|inmatning|ruckliefer"
    r"|\b(inje[ck]?[ct](ion|ie|ed|ee?|ao|ada)|injecao|returned|received|feed ?in|surplus|produ[ck]tion|productie|pv"
    r"|2 (8|29) \d)\b"
)
_ACTIVE_EXPORT = re.compile(r"(?<![\w ])-A\b|\bA-(?![\w-])")  # meters write active export as -A or A-
_GENERATION = re.compile(r"\b(generation|erzeugung|solar)\b")
_ALSO_A_LOAD = re.compile(r"\b(produ[ck]tion|productie|pv|heat|water)\b")  # these can also name a site or a circuit
_OTHER_COMMODITY = re.compile(
    r"\b(gas|gaz|erdgas|water|wasser|eau|agua|acqua|steam|heat|warme|fernwarme|warmte)(verbrauch|verbruik|meter)?\b"
)
_APPLIANCE = re.compile(r"pump|pomp|heater|boiler|hot water")  # these run on electricity
_COOLING = re.compile(r"chill|cool|hvac|air ?con|\bac\b")
_ELECTRICAL_DETAIL = re.compile(
    r"reactiv|reativ|reattiv|blind(leistung|arbeit|energie)|power factor|\b(cos ?phi|1 \d [3-8] (8|29) \d)\b"
)
_IMPORT = re.compile(
    r"ele[ck]tri|strom|import|offtake|afname|levering|bezug|soutir|preliev|prelevat|deliver|\b(elec?|1 8 \d)\b"
)
_IMPORT_WORDS = {"electric", "electricity", "strom", "import", "offtake", "afname", "levering", "bezug", "delivered"}
_PLAIN = re.compile(
    r"\b(\d+|[kmg]?wh?|t\d|natural|total|grid|sensor|meter|reading|use|energy|power|active|to|volume"
    r"|el|value|wert|energi[ea]?|in)\b"
)
_TARIFF = re.compile(
    r"tari|\b(t\d|f[123]|[hn]t|h[pc]|peak|offpeak|shoulder|day|night|dag|nacht|tag|jour|nuit|dal|normaal|piek|pleines"
    r"|creuses|punta|llano|valle|ponta|cheias|vazio|rate ?\d|[12] 8 [1-4])\b"
)
_ENERGY = re.compile(r"\benerg(y|ie|ia|i)\b")
_POWER = re.compile(r"\b(power|leistung|puissance|potencia|potenza|vermogen|demand)\b")
_REGISTER = re.compile(
    r"cumul|kumul|acumul|odometer|(zahler|zaehler|meter)stand|meter read|\b(register|counter|index|[12] 8 \d)\b"
)
_SETTING = re.compile(
    r"multipl|fa[ck]tor|contra[ct]|interval|duration|number|nummer|numero|serial|account|limit|rating|rated|version"
    r"|\b(code|phases?|ratio|tariff?|type|mpan|mprn|nmi|ean|pod|prm|cups|meter|customer)\b"
)
_METER = re.compile(
    r"meter|zahler|compteur|contador|contatore|feeder|substation|building|customer|serial|\b(mpan|nmi|ean|pod|prm|cups)\b"
)
_SUMMARY = re.compile(r"\b((sub)?total\w*|sum|summe|average|mean|(max|min)(imum)?|gesamt\w*|moyenne)\b")


def says_load(header: str) -> bool:
    return bool(_LOAD.search(words(header)))


def says_only_load(header: str) -> bool:
    """Whether the header says load and nothing more. 'Demand (MW)' does, and 'England and Wales demand' does not."""
    return says_load(header) and len(_FILLER.sub("", words(header)).split()) == 1


def says_forecast(header: str) -> bool:
    return bool(_OPERATOR_FORECAST.search(words(header)))


def says_other_quantity(header: str) -> bool:
    return bool(_OTHER_QUANTITY.search(words(header)))


def says_something_else(header: str) -> bool:
    """Whether the header names a forecast, a quantity other than load, or a part of the calendar."""
    return says_forecast(header) or says_other_quantity(header) or bool(_CALENDAR.search(words(header)))


def names_series(header: str) -> bool:
    """Whether the header is a standard name for the id column."""
    return words(header) in ("series", "unique id")


def says_identifier(header: str) -> bool:
    return bool(_IDENTIFIER.search(words(header)))


def says_which_measure(header: str) -> bool:
    """Whether the header sets one way of measuring a load apart from others, as 'Net load' does."""
    return bool(_MEASURE.search(words(header)))


def says_export(header: str) -> bool:
    return bool(_EXPORT.search(words(header)) or _ACTIVE_EXPORT.search(header))


def says_generation(header: str) -> bool:
    return bool(_GENERATION.search(words(header)))


def may_name_a_load(header: str) -> bool:
    """Whether the header's word for export or for a commodity could also be the name of a load."""
    return bool(_ALSO_A_LOAD.search(words(header))) and not says_load(header)


def says_import(header: str) -> bool:
    """Whether the header names the electricity that a meter takes, and not a place or a machine."""
    return bool(_IMPORT.search(words(header))) or (says_only_load(header) and not says_other_commodity(header))


def says_other_commodity(header: str) -> bool:
    return bool(_OTHER_COMMODITY.search(words(header))) and not _APPLIANCE.search(words(header))


def says_electricity(header: str) -> bool:
    """Whether the header names a load, an import, power or energy, in words or by a unit."""
    return bool(says_load(header) or says_import(header) or says_power_or_energy(header) or unit_in(header))


def says_remark(header: str) -> bool:
    return bool(re.search(r"remar[kq]|comment|\bnotes?\b|merkung|opmerking|observac", words(header)))


def says_appliance(header: str) -> bool:
    return bool(_APPLIANCE.search(words(header)) or _COOLING.search(words(header)))


def says_commodity_alone(label: str) -> bool:
    """Whether the label names another commodity and nothing more, as 'Natural gas' does."""
    return says_other_commodity(label) and says_no_more(label) and not may_name_a_load(label)


def says_meter(header: str) -> bool:
    """Whether the header could stand over meters' names or numbers."""
    return bool(_METER.search(words(header))) and not re.search(r"type|stat(e|us)|quality|read", words(header))


def says_electrical_detail(header: str) -> bool:
    """Whether the header names reactive power or a power factor."""
    return bool(_ELECTRICAL_DETAIL.search(words(header)))


def says_no_more(header: str) -> bool:
    """Whether the header says only what is measured, and not where.

    'Gas usage' does, but 'Gas Works' may be a substation.
    """
    return bool(_ACTIVE_EXPORT.search(header)) or all(
        any(pattern.search(word) for pattern in (_EXPORT, _OTHER_COMMODITY, _LOAD, _PLAIN, _TARIFF))
        or word in _IMPORT_WORDS
        for word in words(re.sub(r"[(\[].*", "", header)).replace("feed in", "feedin").split()
    )


def says_tariff(header: str) -> bool:
    return bool(_TARIFF.search(words(header)))


def says_energy(header: str) -> bool:
    return bool(_ENERGY.search(words(header))) and not _POWER.search(words(header))


def says_power_or_energy(header: str) -> bool:
    return bool(_ENERGY.search(words(header)) or _POWER.search(words(header)))


def says_extreme(header: str) -> bool:
    return bool({"max", "min", "maximum", "minimum"} & set(words(header).split()))


def says_register(header: str) -> bool:
    return bool(_REGISTER.search(words(header)))


def says_setting(header: str) -> bool:
    """Whether a constant column with this header would be a detail of the meter or of the contract."""
    return bool(_SETTING.search(words(header)))


def says_summary(text: str) -> bool:
    """Whether the text names a total, a mean or an extreme."""
    return bool(_SUMMARY.search(words(text)))
